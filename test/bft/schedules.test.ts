import { expect, test } from 'vitest'
import { Random } from '../../sim/world/random.js'
import { range, simulateGroup } from './group.js'

const SEEDS = 20
const KINDS = [
  'propose',
  'prepare',
  'commit',
  'checkpoint',
  'status',
  'view-change',
  'new-view',
  'decided',
  'decision',
]

function runSchedule(seed, twoSteps) {
  const random = new Random(seed)
  const [f, n] = random.pick([
    [1, 4],
    [1, 4],
    [1, 5],
    [2, 7],
  ])
  const group = simulateGroup({
    f,
    n,
    seed,
    interval: random.pick([2, 8]),
    timeoutTicks: 8,
    record: false,
    twoSteps,
  })
  const faulty = random.some(group.members, f)
  const somePlaces = () => random.some(range(n), random.between(1, n))
  const entries = []
  const steps = [
    () => group.drop({ kind: random.some(KINDS, 2), to: somePlaces() }),
    () => group.delay({ kind: random.some(KINDS, 3), from: somePlaces() }, random.between(1, 30)),
    () => group.isolate(random.below(n)),
    () => group.heal(),
    () => random.pick(group.members).restart(),
    () => random.pick(group.members).crash(),
    () => random.pick(group.members).stallDisk(),
    () => random.pick(faulty).wipe(),
  ]
  for (const step of range(40)) {
    random.pick(steps)()
    if (random.chance(0.5)) for (const member of group.members) if (!member.isUp) member.start()
    if (random.chance(0.5)) for (const member of group.members) member.resumeDisk()
    entries.push(`e${step}`)
    group.submit(entries.at(-1), { to: somePlaces() })
    group.run(random.below(6))
  }
  group.heal()
  for (const member of group.members) member.resumeDisk()
  for (const member of group.members) if (!member.isUp) member.start()
  for (const member of faulty) if (random.chance(0.5)) member.crash()
  group.submit(entries)
  const isDone = ({ log, consensus }) => log.length === entries.length && consensus.isVoter
  group.runUntil(() => group.running.every(isDone), 600)
  group.expectLogs(group.logs()[0])
  expect(group.members.flatMap(({ evidence }) => evidence)).toEqual([])
}

test.each(
  range(SEEDS).flatMap((seed) => [
    [seed, false],
    [seed, true],
  ]),
)('losses, delays, crashes and wipes end in one whole log (seed %i, two steps: %s)', runSchedule)
