import { expect, test, vi } from 'vitest'
import {
  attestationStatement,
  batchesToOrderIn,
  justificationStatement,
  LOOKAHEAD_BATCHES,
} from '../../bft/index.js'
import { names, range, simulateGroup } from './group.js'

const BACKUPS = [1, 2, 3]
const large = (name: string) => name.padEnd(100_000, '.')

/** The primary is gone, and the test proposes in its name. */
function withFaultyPrimary(options) {
  const group = simulateGroup(options)
  group.members[0].crash()
  const propose = (position: number, entries: string[] = []) =>
    group.inject(0, BACKUPS, group.proposal(0, group.body(entries), { position }))
  return { group, propose }
}

test.each([
  ['the proposal limit', 3],
  ['the high watermark', 4],
])('failure 15: a censor that keeps the log at %s is replaced', (_, intervals) => {
  const { group, propose } = withFaultyPrimary({ interval: 8, timeoutTicks: 10, record: false })
  let position = 0
  const fill = () => {
    const low = Math.min(...group.running.map(({ consensus }) => consensus.stable?.position ?? 0))
    while (position < low + intervals * 8) propose(++position)
  }
  // Stable checkpoints come one at a time, as they do when applying is the bottleneck.
  for (const at of [8, 16, 24]) group.delay({ kind: 'checkpoint', position: at }, (3 * at) / 8)
  group.delay({ kind: 'checkpoint' }, 12)
  fill()
  group.offer('victim')
  for (let tick = 0; tick < (3 * batchesToOrderIn(4)) / 8 + 10 + 2; tick++) {
    group.run(1)
    fill()
  }
  expect(group.views()).toEqual([1, 1, 1])
  group.run(20)
  group.expectLogs(['victim'])
})

/** Each member applies one batch in so many ticks. */
function slowDown(group, ticks: number): void {
  for (const { consensus } of group.running) {
    const [batchAt, tick] = [consensus.batchAt.bind(consensus), consensus.tick.bind(consensus)]
    let appliedAtTick = -Infinity
    consensus.batchAt = (position) => {
      const batch = group.ticks - appliedAtTick >= ticks ? batchAt(position) : undefined
      if (batch) appliedAtTick = group.ticks
      return batch
    }
    consensus.tick = () => {
      tick()
      consensus.host.onDecided()
    }
  }
}

test('failure 15: batches that wait behind a gap are no excuse for the primary', () => {
  const { group, propose } = withFaultyPrimary({ interval: 64, limits: { unapplied: 25 } })
  for (const position of [2, 3, 4]) propose(position, names(10, `${position}-`))
  group.offer('victim')
  group.run(15)
  expect(group.logs()[0]).toContain('victim')
})

test('failure 15: a censor that keeps the backlog full, and each backup behind in turn, is replaced', () => {
  const { group } = withFaultyPrimary({ interval: 512, timeoutTicks: 20, limits: { unapplied: 25 } })
  slowDown(group, 5)
  group.inject(0, BACKUPS, group.status({ decided: 1e9 }))
  for (let position = 0; group.ticks < 200 && group.views()[0] === 0; group.run(1)) {
    while (position < Math.max(...group.running.map(({ consensus }) => consensus.decided)) + 4) {
      const body = group.body(names(10, `${++position}-`))
      const to = BACKUPS.filter((place) => place !== 1 + ((position / 3) % 3))
      group.inject(0, to, group.proposal(0, body, { position }))
      group.inject(0, to, group.vote(0, 'commit', body, { position }))
    }
    if (group.ticks === 10) group.offer('victim')
  }
  expect(group.views()).toEqual([1, 1, 1])
})

test.each([
  [2, 0],
  [8, 1],
])(
  'failure 34: a primary that orders each entry behind %i batches of junk ends in view %i',
  (batches, view) => {
    // No entry waits for half of this timeout, but the junk would take that long to check.
    const { group, propose } = withFaultyPrimary({
      interval: 64,
      timeoutTicks: 20,
      limits: { undecided: 16 },
    })
    for (let position = 1; position <= 60 && group.views()[0] === 0; position++) {
      group.offer(`call ${position}`)
      propose(position, [`call ${position - batches}`, ...names(250, `${position}-`)])
      group.run(1)
    }
    expect(group.views()).toEqual([view, view, view])
  },
)

test('failure 15: a primary that keeps a backup behind cannot slow its fetches from others', () => {
  const group = simulateGroup({ interval: 512 })
  const primary = group.members[0].consensus
  group.drop({ to: 3, kind: ['propose', 'prepare', 'commit'] })
  group.drop({ from: 0, to: 3, kind: ['decided', 'status'] })
  let longestLag = 0
  while (group.ticks < 100) {
    group.submit(`junk ${group.ticks}`, { to: [0] })
    group.inject(0, 3, group.status({ decided: 2 ** 40 }))
    // For as long as it is the last to have been asked, it hands out one batch a tick, and never the next.
    if (group.sent({ kind: 'fetch', from: 3 }).at(-1)?.to === 0)
      group.inject(0, 3, { kind: 'decided', ...primary.decisionAt(primary.decided) })
    group.run(1)
    longestLag = Math.max(longestLag, primary.decided - group.members[3].consensus.decided)
  }
  expect(longestLag).toBeLessThan(15)
})

test('failure 14: a correct primary is not blamed when a hundred keys keep its pool and its window full', () => {
  const group = simulateGroup({ interval: 8, timeoutTicks: 20, record: false })
  slowDown(group, 6)
  group.submit(names(24))
  let made = 0
  for (; group.ticks < 240; group.run(1)) {
    for (const source of names(100, 'key-')) {
      const held = () => group.members[0].consensus.core.pool.sources.get(source)?.entries ?? 0
      for (let left = 25 - held(); left > 0; left--) group.offer(`${made++}`.padEnd(20_000, '.'), { source })
    }
  }
  expect(group.members[1].consensus.decided).toBeGreaterThan(24 + 2 * batchesToOrderIn(4))
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('backups vote for only so many entries that they have not applied, in whatever order those are proposed', () => {
  for (const positions of [range(LOOKAHEAD_BATCHES), range(LOOKAHEAD_BATCHES).reverse()]) {
    const { group, propose } = withFaultyPrimary({ interval: 64, limits: { unapplied: 25 } })
    for (const member of group.running) member.isSlow = true
    for (const at of positions) propose(at + 1, names(10, `${at}-`))
    group.run(2)
    const voted = group.sent({ kind: 'prepare', from: 1 }).map(({ position }) => position)
    expect(new Set(voted).size).toBe(positions[0] === 0 ? 3 : 6)
    for (const member of group.running) member.isSlow = false
    group.run(1)
    expect(group.logs().map((log) => log.length)).toEqual([320, 320, 320])
  }
})

test('a correct primary is not blamed while its backups withhold their votes', () => {
  const group = simulateGroup({ interval: 64, limits: { unapplied: 5 } })
  for (const member of group.members) member.isSlow = true
  group.submit(names(30))
  group.run(100)
  expect(group.members[1].consensus.decided).toBe(6)
  for (const member of group.members) member.isSlow = false
  group.run(5)
  group.expectLogs(names(30))
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('a vote that was withheld in one view is not cast in the next', () => {
  const { group, propose } = withFaultyPrimary({ interval: 64, limits: { unapplied: 1 } })
  for (const member of group.running) member.isSlow = true
  propose(1, ['a', 'b'])
  propose(2, ['withheld'])
  group.forceViewChange()
  for (const member of group.running) member.isSlow = false
  group.run(2)
  expect(group.sent({ kind: 'prepare', position: 2 })).toEqual([])
  group.submit('c')
  group.expectLogs(['a', 'b', 'c'])
})

test('a backup that is fetching state withholds no vote, since the group may need it', () => {
  const group = simulateGroup({ interval: 64, limits: { unapplied: 5 } })
  group.members[3].crash()
  Object.assign(group.members[2], { isSlow: true, isApplying: false })
  group.submit(names(30))
  expect(group.members[0].log).toEqual(names(30))
})

test('failure 32: a primary resends large bodies less and less often, and small ones with each heartbeat', () => {
  const resent = (entry: string) => {
    const group = simulateGroup({ timeoutTicks: 1000 })
    group.delay({ kind: 'propose' }, 200)
    group.submit(entry, { to: [0] })
    group.run(200)
    expect(group.members[1].log).toHaveLength(1)
    return group.sent({ kind: 'propose', to: 1 }).length - 1
  }
  expect(resent('small')).toBeGreaterThan(35)
  expect(resent(large('a'))).toBe(5)
})

test('a large body that was lost is resent at the first heartbeat', () => {
  const group = simulateGroup()
  group.drop({ kind: 'propose' })
  group.submit(large('a'), { to: [0] })
  group.heal()
  expect(group.runUntil(() => group.members[1].log.length === 1, 20)).toBeLessThanOrEqual(7)
})

test('a whole pipeline of large bodies that was lost is resent within the timeout', () => {
  const group = simulateGroup({ interval: 512, timeoutTicks: 20 })
  group.drop({ kind: 'propose' })
  for (const name of names(8)) group.submit(name.padEnd(270_000, '.'))
  group.heal()
  group.runUntil(() => group.logs().every((log) => log.length === 8), 12)
  expect(group.views()).toEqual([0, 0, 0, 0])
})

test('a large body that is lost twice is resent, although the peer withholds its vote on the latest', () => {
  const group = simulateGroup({ interval: 64, timeoutTicks: 1000, limits: { unapplied: 1 } })
  group.members[3].crash()
  group.drop({ kind: 'propose', to: 2, position: 1 })
  for (const name of names(4)) group.submit(name.padEnd(300_000, '.'), { to: [0] })
  group.run(12)
  group.heal()
  group.run(40)
  expect(group.members[0].consensus.decided).toBe(4)
})

test('failure 32: a replica whose fetches are slow to be answered asks less and less often', () => {
  const group = simulateGroup()
  group.drop(({ to, kind }) => to === 3 && ['propose', 'prepare', 'commit'].includes(kind))
  group.delay({ kind: 'decided', to: 3 }, 200)
  group.submit(large('a'), { to: [0] })
  group.runUntil(() => group.members[3].log.length === 1, 220)
  // Each of three peers is asked after 2, 4, 8, 16 and 32 ticks, and then every 40.
  expect(group.sent({ kind: 'fetch', from: 3 }).length).toBeLessThanOrEqual(3 * 9)
})

test('failure 32: a backup forwards a large entry less and less often', () => {
  const group = simulateGroup({ timeoutTicks: 1000 })
  group.drop({ kind: 'forward' })
  group.submit(large('a'), { to: [1] })
  group.run(200)
  expect(group.sent({ kind: 'forward' })).toHaveLength(7)
})

test('failure 2: a new view that repeats an attestation is refused before any signature is checked', () => {
  const group = simulateGroup()
  const attestation = { stable: 0, prepared: [] }
  const attest = (signer: number) => ({
    signer,
    attestation,
    signature: group.members[signer].keyring.sign(attestationStatement(group.committee, 1, attestation)),
  })
  const announce = (signers: number[]) => {
    const justification = { attestations: signers.map(attest), stable: undefined, prepared: [] }
    const signature = group.members[1].keyring.sign(justificationStatement(group.committee, 1, justification))
    group.inject(1, 2, { kind: 'new-view', view: 1, justification, signature })
  }
  const verify = vi.spyOn(group.members[2].keyring, 'verify')
  announce([0, 1, 3, ...range(60).map(() => 1)])
  expect(verify).not.toHaveBeenCalled()
  group.run(1)
  announce([0, 1, 3])
  expect(group.members[2].consensus.view).toBe(1)
})
