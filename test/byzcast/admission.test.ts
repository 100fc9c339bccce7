import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Admission } from '../../byzcast/admission.js'
import type { Command } from '../../byzcast/index.js'

const MAX_UNSETTLED = 4
const LIVE = [...'abcdefghij']

const commandTo = (destinations: string[], bytes = 1) =>
  ({ destinations: destinations.toSorted(), args: { length: bytes }, claims: [] }) as unknown as Command

/** Admits commands until one is refused, and gives them. */
function fill(admission: Admission, command: Command) {
  const admitted = []
  for (; admission.hasRoom(command, MAX_UNSETTLED); admitted.push(command)) admission.add(command, 1)
  return admitted
}

test('whatever waits for a dead partition, commands that avoid it have their full room', () => {
  const routes = fc.array(fc.subarray(LIVE, { minLength: 1 }), { minLength: 20, maxLength: 200 })
  const live = fc.subarray(LIVE, { minLength: 2 })
  fc.assert(
    fc.property(
      routes,
      fc.subarray(LIVE),
      live,
      fc.constantFrom(1, 2 ** 20),
      (stuck, common, route, bytes) => {
        const admission = new Admission()
        for (const others of stuck)
          fill(admission, commandTo([...new Set(['dead', ...common, ...others])], bytes))
        expect(fill(admission, commandTo(route))).toHaveLength(MAX_UNSETTLED)
      },
    ),
  )
})

test('several dead partitions cannot fill the shared budget between them', () => {
  const admission = new Admission()
  const stuck = LIVE.flatMap((first) =>
    LIVE.flatMap((second) =>
      ['x', 'y'].flatMap((dead) => fill(admission, commandTo([dead, first, second + '2']))),
    ),
  )
  expect(stuck.length).toBeLessThan(20 * MAX_UNSETTLED)
  expect(fill(admission, commandTo(['k', 'l']))).toHaveLength(MAX_UNSETTLED)
})

test('settling gives all room back', () => {
  const admission = new Admission()
  const fillAll = () => LIVE.flatMap((name) => fill(admission, commandTo(['hub', name])))
  const admitted = fillAll()
  expect(admitted).toHaveLength(8 * MAX_UNSETTLED)
  for (const command of admitted) admission.add(command, -1)
  expect(fillAll()).toEqual(admitted)
})
