import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { applyPatch, bugNames, readBug, ROOT } from './patches.js'

test.each(bugNames())('the planted bug %s still applies, and names a test file', (name) => {
  const bug = readBug(name)
  expect(applyPatch(bug, ROOT, '--check')).toBeUndefined()
  expect(existsSync(join(ROOT, bug.file))).toBe(true)
})
