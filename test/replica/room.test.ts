import { expect, test } from 'vitest'
import { Room } from '../../machine/agenda/room.js'

const MIB = 2 ** 20

function roomWith(...loads: [depth: number, tasks: number, bytesEach: number][]) {
  const room = new Room()
  for (const [depth, tasks, bytes] of loads)
    for (let n = 0; n < tasks; n++) room.add({ depth, work: { kind: 'sent' } } as never, bytes, 1)
  return room
}

test.each([
  ['tasks', [2, 100_000, 10]],
  ['bytes', [2, 400, MIB / 4]],
] as const)('a room with too many %s lets in only the commands that empty it', (_what, load) => {
  const room = roomWith([...load])
  expect([0, 1, 2].map((depth) => room.admitsAt(depth))).toEqual([false, false, false])
  expect([0, 1, 2].map((depth) => room.drainsAt(depth))).toEqual([false, false, true])
})

test("and those only until they could add more than one step's share", () => {
  const room = roomWith([1, 400, MIB / 4], [2, 8, MIB / 4])
  while (room.drainsAt(1) && room.reserved < 100) room.reserved++
  expect(room.reserved).toBe(8)
  expect(roomWith([1, 100_000, 10], [2, 1000, 10]).drainsAt(1)).toBe(false)
})
