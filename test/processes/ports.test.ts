import { expect, test } from 'vitest'
import { reservePorts } from './ports.js'

test('ports that are reserved, and not yet in use, are not given out again', async () => {
  const firsts = await Promise.all(Array.from({ length: 8 }, () => reservePorts(16)))
  firsts.push(await reservePorts(16))
  const ports = firsts.flatMap((first) => Array.from({ length: 16 }, (_, index) => first + index))
  expect(new Set(ports).size).toBe(9 * 16)
})
