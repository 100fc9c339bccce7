import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { stringify } from 'yaml'
import { evidenceCodec, voteStatement } from '../../bft/index.js'
import { encode, toHex } from '../../codec/index.js'
import { readClusterFile, readKeyFile, toCluster } from '../../config/index.js'
import { createKeyring } from '../../crypto/index.js'
import { ensureKey } from '../../runtime/index.js'
import { Layout } from '../../wire/index.js'
import { cleanUp, run, temporaryFolder } from './support.js'

afterAll(cleanUp)

test('`evidence` proves a double vote from the cluster file alone, and refuses a false charge', async () => {
  const folder = temporaryFolder()
  const [keyFile, clusterFile] = [join(folder, 'main-0.key'), join(folder, 'cluster.yaml')]
  const key = ensureKey(keyFile)
  const replicas = [{ address: '127.0.0.1:7100', key }]
  writeFileSync(clusterFile, stringify({ name: 'a', f: 0, tree: { main: { replicas } }, clients: 'anyone' }))

  const layout = new Layout(toCluster(readClusterFile(clusterFile, { requireApp: false }).file))
  const keyring = createKeyring(readKeyFile(keyFile))
  const vote = (fill: number) => {
    const ballot = { view: 0, position: 3, digest: new Uint8Array(32).fill(fill) }
    const statement = voteStatement(layout.committeeOf('main'), 'commit', ballot)
    return { ...ballot, signature: keyring.sign(statement) }
  }
  const charge = (name: string, first, second) => {
    const proof = toHex(encode(evidenceCodec, { signer: 0, commit: true, first, second }))
    const report = { group: 'main', epoch: 0, replica: 'main-0', key, view: 0, position: 3, proof }
    writeFileSync(join(folder, name), JSON.stringify({ evidence: [report] }))
    return run('evidence', join(folder, name), '--cluster', clusterFile)
  }

  const [proven, repeated, unsigned] = await Promise.all([
    charge('proven.json', vote(1), vote(2)),
    charge('repeated.json', vote(1), vote(1)),
    charge('unsigned.json', vote(1), { ...vote(2), signature: vote(1).signature }),
  ])
  expect(proven).toMatchObject({ code: 0, stdout: expect.stringMatching(/^proven: main-0 .* position 3\n$/) })
  for (const refused of [repeated, unsigned]) {
    expect(refused).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(/nothing proves/) })
  }
})
