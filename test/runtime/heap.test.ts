import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { afterEach, expect, test, vi } from 'vitest'
import { leaveRoomForGarbage } from '../../runtime/heap.js'

vi.mock('node:v8', () => ({ getHeapStatistics: vi.fn(), setFlagsFromString: vi.fn() }))
afterEach(() => void vi.unstubAllGlobals())

function flagsSet(limitMib: number, execArgv: string[]) {
  vi.stubGlobal('process', { ...process, execArgv })
  vi.mocked(getHeapStatistics).mockReturnValue({ heap_size_limit: limitMib * 2 ** 20 } as never)
  vi.mocked(setFlagsFromString).mockClear()
  leaveRoomForGarbage()
  return vi.mocked(setFlagsFromString).mock.calls.flat()
}

test("the heap is given room, but not under a low limit or over the operator's own choice", () => {
  expect(flagsSet(4096, [])).toEqual(['--heap-growing-percent=300'])
  expect(flagsSet(1024, [])).toEqual([])
  expect(flagsSet(4096, ['--heap-growing-percent=50'])).toEqual([])
})
