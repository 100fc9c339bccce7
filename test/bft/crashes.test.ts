import { describe, expect, test } from 'vitest'
import { forgetVotes, LOOKAHEAD_BATCHES, WINDOW_INTERVALS } from '../../bft/index.js'
import { names, range, simulateGroup } from './group.js'

const VOTES = ['propose', 'prepare', 'commit', 'view-change']
const everywhere = (group, entry) => () => group.logs().every((log) => log.includes(entry))

describe('a replica that restarts (failure 6)', () => {
  test.each([
    [0, 'propose'],
    [1, 'prepare'],
  ])('replica %i sends no %s before it is on disk', (place, kind) => {
    const group = simulateGroup()
    group.members[place].stallDisk()
    group.submit('x')
    expect(group.sent({ from: place, kind: VOTES })).toEqual([])
    group.members[place].resumeDisk()
    group.settle()
    expect(group.sent({ from: place, kind })).toHaveLength(3)
  })

  test('sends no commit before the prepare certificate is on disk', () => {
    const group = simulateGroup()
    group.delay({ kind: 'prepare' }, 1)
    group.submit('x')
    group.members[1].stallDisk()
    group.run(1)
    expect(group.sent({ kind: 'commit', to: 0 }).map(({ from }) => from)).toEqual([2, 3])
  })

  test('sends no view change before it has left the view on disk', () => {
    const group = simulateGroup()
    group.members[2].stallDisk()
    group.forceViewChange()
    expect(group.members[2].consensus.view).toBe(1)
    expect(group.sent({ from: 2, kind: 'view-change' })).toEqual([])
  })

  test('as primary, cannot be coaxed into showing a vote that is not yet on disk', () => {
    const group = simulateGroup()
    group.members[0].stallDisk()
    group.submit('x')
    group.inject(3, 0, group.vote(3, 'prepare', group.body(['bait'])))
    expect(group.sent({ from: 0 })).toEqual([])
  })

  test('does not prepare a second batch at a position', () => {
    const group = simulateGroup()
    group.members[0].crash()
    group.inject(0, 1, group.proposal(0, group.body(['x'])))
    group.members[1].restart()
    group.inject(0, 1, group.proposal(0, group.body(['y'])))
    expect(group.sent({ kind: 'prepare', to: 2 })).toHaveLength(1)
  })

  test('still attests what it had prepared', () => {
    const group = simulateGroup()
    group.drop({ kind: 'commit', to: [0, 1, 2] })
    group.submit('x', { to: [0] })
    group.heal()
    group.isolate(3)
    group.drop({ kind: ['prepare', 'commit'], view: 0 })
    for (const place of [0, 1, 2]) group.members[place].restart()
    expect(group.members[1].consensus.highestBacked).toBe(1)
    group.forceViewChange({ among: [0, 1, 2] })
    group.expectLogs(['x'])
  })

  test.each(range(4))('replica %i never contradicts itself, whichever step it stops at', (place) => {
    const crashesAt = (step) => {
      const group = simulateGroup({ interval: 2, seed: step, record: false })
      const member = group.members[place]
      let steps = 0
      const count = () => {
        if (steps++ !== step) return
        member.crash()
        group.later(() => member.start())
      }
      member.disk.onStep = count
      group.onSend = (from, { kind }) => from === place && VOTES.includes(kind) && count()
      group.submit(names(4))
      group.forceViewChange()
      group.submit('last')
      group.runUntil(() => [...names(4), 'last'].every((name) => everywhere(group, name)()), 60)
      expect(member.journal.damage).toBeUndefined()
      expect(group.members.flatMap(({ evidence }) => evidence)).toEqual([])
      return steps > step
    }
    let step = 0
    while (crashesAt(step)) step++
    expect(step).toBeGreaterThan(30)
  })

  test('with all the others, loses nothing that any of them had applied (failure 17)', () => {
    for (const seed of range(10)) {
      const group = simulateGroup({ seed })
      group.submit(names(20 + seed))
      for (const member of group.members) member.restart()
      group.run(10)
      group.expectLogs(names(20 + seed))
    }
  })
})

describe('a replica that has lost its votes (failure 6)', () => {
  const recover = (group, member) => group.runUntil(() => member.consensus.isVoter, 100)

  test('does not help a faulty primary to undo a commit', () => {
    const group = simulateGroup()
    group.isolate(3)
    group.submit('x', { to: [0] })
    group.members[0].crash()
    group.members[2].wipe()
    group.heal()
    group.isolate(1)
    const body = group.body(['y'])
    group.inject(0, [2, 3], group.proposal(0, body))
    group.inject(0, [2, 3], group.vote(0, 'commit', body))
    expect(group.logs()).toEqual([['x'], [], []])
  })

  test('takes no part in a view change, so a value that it committed survives', () => {
    const group = simulateGroup()
    group.isolate(1)
    group.drop({ kind: 'commit', to: [2, 3] })
    group.submit('x', { to: [0] })
    group.members[2].wipe()
    group.heal()
    group.delay({ from: [0, 3] }, 3)
    group.forceViewChange()
    expect(group.sent({ from: 2, kind: 'view-change' })).toEqual([])
    group.heal()
    group.run(10)
    group.expectLogs(['x'])
  })

  test.each([0, 2])('replica %i votes again in an idle group, past all it may have signed', (place) => {
    const group = simulateGroup()
    const member = group.members[place]
    group.submit(names(10))
    member.wipe()
    group.packets = []
    recover(group, member)
    group.run(20)
    const { decided } = member.consensus
    group.run(20)
    expect(member.consensus.decided).toBe(decided)
    member.restart()
    group.members[3].crash()
    group.submit('last')
    group.run(10)
    group.expectLogs([...names(10), 'last'])
    const first = Math.min(...group.sent({ from: place, kind: VOTES }).map(({ position }) => position))
    expect(first).toBeGreaterThan(8 + WINDOW_INTERVALS * group.interval + LOOKAHEAD_BATCHES)
  })

  test('needs fresh reports from a quorum', () => {
    const group = simulateGroup()
    group.drop({ kind: 'horizon', from: 0 })
    group.members[3].wipe()
    group.inject(0, 3, { kind: 'horizon', nonce: new Uint8Array(16), wish: 0, stable: undefined })
    group.run(10)
    group.submit(names(100))
    group.run(20)
    expect(group.members[3].consensus.isVoter).toBe(false)
  })

  test('does not vote in a view that it may have left', () => {
    const group = simulateGroup()
    group.forceViewChange()
    group.drop({ kind: ['status', 'new-view'], to: 3 })
    group.members[3].wipe()
    group.run(30)
    expect(group.members[3].consensus.stable.position).toBeGreaterThanOrEqual(64)
    expect(group.members[3].consensus.view).toBe(0)
    expect(group.members[3].consensus.isVoter).toBe(false)
    group.heal()
    recover(group, group.members[3])
  })

  test('recovers although too few others wish for the view that it must wait for', () => {
    const group = simulateGroup({ f: 2 })
    group.members[6].crash()
    group.drop({ kind: 'forward' })
    group.submit('x', { to: [1, 2] })
    group.run(15)
    group.heal()
    group.members[5].wipe()
    recover(group, group.members[5])
  })

  test('does not commit what an outdated journal says it had accepted', () => {
    const group = simulateGroup()
    const member = group.members[3]
    group.drop({ kind: ['prepare', 'commit'], to: 3 })
    group.submit('x')
    forgetVotes(member.disk)
    member.disk.sync(() => member.restart())
    group.settle()
    for (const { from, message } of group.sent({ kind: 'prepare', to: 3 })) group.inject(from, 3, message)
    group.inject(0, 3, group.vote(0, 'prepare', group.body(['x'])))
    expect(group.sent({ from: 3, kind: 'commit' })).toEqual([])
  })
})

describe('the journal (failure 22)', () => {
  const framesOf = ({ disk }) => disk.keys('frame/', 'frame/~', Infinity)
  const flip = (disk, key, at) =>
    disk.put(
      key,
      disk.get(key).map((byte, index) => byte ^ (index === at)),
    )

  function restartAfter(harm) {
    const group = simulateGroup()
    const member = group.members[2]
    group.submit(names(5))
    harm(member.disk, framesOf(member))
    member.disk.sync(() => member.restart())
    group.settle()
    return { group, member }
  }

  test.each([
    ['a flipped bit', (disk, frames) => flip(disk, frames[2], 50)],
    ['a flipped bit in the last frame', (disk, frames) => flip(disk, frames.at(-1), 50)],
    ["a flipped bit in the last frame's length", (disk, frames) => flip(disk, frames.at(-1), 1)],
    ['a missing frame', (disk, frames) => disk.remove(frames[2])],
    ['a missing first frame', (disk, frames) => disk.remove(frames[0])],
    ['a frame in the wrong place', (disk, frames) => disk.put(frames[2], disk.get(frames[1]))],
  ])('after %s, the replica stops voting until it has recovered', (_, harm) => {
    const { group, member } = restartAfter(harm)
    expect(member.journal.damage).toMatch(/frame \d+ of disk 2 is damaged or missing/)
    member.restart()
    expect(member.consensus.isVoter).toBe(false)
    group.runUntil(() => member.consensus.isVoter, 100)
    group.run(15)
    member.restart()
    group.run(10)
    expect(member.consensus.isVoter).toBe(true)
    group.expectLogs(names(5))
  })

  test('a torn last frame is only a crash', () => {
    const { group, member } = restartAfter((disk, frames) =>
      disk.put(frames.at(-1), disk.get(frames.at(-1)).subarray(0, 60)),
    )
    expect(member.consensus.isVoter).toBe(true)
    group.run(10)
    group.expectLogs(names(5))
  })

  test('a replica whose disk stalls stops taking in batches, and catches up afterwards', () => {
    const group = simulateGroup({ record: false })
    const member = group.members[3]
    member.stallDisk()
    for (const name of names(48)) group.submit(name.padEnd(1024 * 1024), { to: [0] })
    expect(member.consensus.decided).toBeLessThan(40)
    member.resumeDisk()
    group.runUntil(() => member.log.length === 48, 30)
  })

  test('a stalled disk does not pile up messages without end', () => {
    const group = simulateGroup()
    const member = group.members[3]
    member.stallDisk()
    group.submit('x')
    for (let tick = 0; tick < 200_000; tick++) member.consensus.tick()
    group.drop({ from: 3 })
    member.resumeDisk()
    group.settle()
    expect(group.sent({ from: 3, to: 0 }).length).toBeLessThan(20_000)
  })
})
