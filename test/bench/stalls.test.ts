import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { longestStallMs, stallsFileIn } from '../../bench/suites/stalls.js'

test('a stall counts if any of it lies in the measured time, and no reading gives no figure', () => {
  const folder = mkdtempSync(join(tmpdir(), 'bench-test-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(stallsFileIn(folder), '0 1000 900\n1000 1100 7\n1100 1200 12.5\n1200 3000 1750\n3000 31')
  expect(longestStallMs(folder, 1000, 1200)).toBe(12.5)
  expect(longestStallMs(folder, 1000, 1300)).toBe(1750)
  expect(longestStallMs(folder, 3000, 4000)).toBeNaN()
})
