import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { ConfigError, parseClusterFile } from '../../config/index.js'

export const key = (number) => number.toString(16).padStart(64, '0')

export const BANK = `name: bank
app: ./bank.ts
partitioning: range
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: mü }
`

/** A file with one group, whose replicas start on line 6. */
export const withReplicas = (replicas, rest = '') =>
  `name: x\nf: ${replicas.length >= 4 ? 1 : 0}\ntree:\n  main:\n    replicas:\n` +
  replicas.map((replica) => `      - { ${replica} }\n`).join('') +
  rest

export const parse = (source) => parseClusterFile(source, '/project/cluster.yaml')

export function problemsOf(action) {
  try {
    action()
  } catch (error) {
    if (error instanceof ConfigError) return error.problems
    throw error
  }
  throw new Error('It was accepted.')
}

export const brief = ({ line, column, message, remedy }) => `${line}:${column} ${message} ${remedy}`

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'byzgrove-config-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return folder
}
