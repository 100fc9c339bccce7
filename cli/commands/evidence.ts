import * as z from 'zod'
import { ByzgroveError } from '../../base/index.js'
import { readClusterFile, toCluster } from '../../config/index.js'
import { printable } from '../../config/problems.js'
import { createKeyring, SEED_BYTES } from '../../crypto/index.js'
import { evidenceSchema, isProven } from '../../runtime/inspect.js'
import { readJsonFile } from '../../runtime/json-file.js'
import { Layout } from '../../wire/index.js'
import { print } from '../output.js'

const statusSchema = z.object({ evidence: z.array(evidenceSchema) })

export function evidence(path: string, options: { readonly cluster: string }): void {
  const layout = new Layout(toCluster(readClusterFile(options.cluster, { requireApp: false }).file))
  const committees = layout.tree.names.map((group) => layout.committeeOf(group))
  const reports = readJsonFile(path, statusSchema, 'the output of `byzgrove status --json`').evidence
  const verifier = createKeyring(new Uint8Array(SEED_BYTES))
  if (reports.length === 0) throw new ByzgroveError('bad-proof', `${path} holds no evidence.`)
  for (const report of reports) {
    const { replica, epoch, view, position } = report
    const charge = `${replica} signed two conflicting votes in epoch ${epoch}, view ${view}, at position ${position}`
    if (!isProven(report, committees, verifier)) {
      throw new ByzgroveError('bad-proof', `With this cluster file, nothing proves that ${charge}.`)
    }
    print(printable(`proven: ${charge}`))
  }
}
