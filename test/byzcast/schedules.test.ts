/** Random commands and deliveries, judged by comparing every pair of commands in each group's order. */
import { expect, test } from 'vitest'
import { type Command, entryDepthOf, kindOf, linkBudgetFor } from '../../byzcast/index.js'
import type { Claim } from '../../partitions/index.js'
import { endOf } from '../../partitions/routing/claims.js'
import { seeded } from '../partitions/harness.js'
import {
  A_TRY,
  type Event,
  GROUPS,
  partitioner,
  read,
  READ_TIMEOUT_MS,
  Settlers,
  type Setup,
  write,
} from './settlers.js'

const KEYS = [...'abcdefmnoptuvwx']
const SEEDS = 150
const SETUPS: Record<string, Setup> = {
  'no links': { limits: { ownLinks: 0, spareLinks: 0 } },
  'a few links to share': { limits: { ownLinks: 0, spareLinks: 25 } },
  'a link of its own for each command': { limits: { ownLinks: 1, spareLinks: 0 } },
  'the usual links': {},
  'a raise from level 1': { level: 1, limits: { ownLinks: 0, spareLinks: 25 } },
}

/** Plays a schedule that ends with one partition down, and all else delivered. */
function play(seed: number, setup: Setup, { restarts = false, abandons = false }) {
  const random = seeded(seed)
  const below = (count: number) => Math.floor(random() * count)
  const groups = new Settlers(setup)
  const commands = new Map<number, Command>()
  const claim = (): Claim => {
    const from = below(KEYS.length)
    return random() < 0.3
      ? (random() < 0.8 ? read : write)(KEYS[from], KEYS[from + 1 + below(6)] ?? 'z')
      : (random() < 0.4 ? read : write)(KEYS[from])
  }
  let deferrals = 0
  for (let step = 0; step < 160; step++) {
    if (step === 40) groups.level = 2
    if (step === 90) groups.down.add('dead')
    const [choice, edges] = [random(), groups.busyEdges]
    if (choice < 0.4 || edges.length === 0) {
      const claims = Array.from({ length: 1 + below(2) }, claim)
      const atomic = random() < (seed % 4 < 2 ? 0.15 : 0.7)
      // A try may be given up though it writes.
      const extension = atomic && groups.level === 2 && step % 2 === 0 ? A_TRY : undefined
      const command = groups.enter(claims, { atomic, extension })
      commands.set(command.id, command)
    } else if (choice < 0.9) {
      const { from, to } = edges[below(edges.length)]
      groups.deliver(from, to, 1 + below(4))
    } else if (choice < 0.93) {
      if (abandons) groups.advance(READ_TIMEOUT_MS / 2)
    } else {
      const group = GROUPS[below(GROUPS.length)]
      deferrals += groups
        .at(group)
        .records()
        .unsettled.filter(({ waiting }) => waiting?.deferred).length
      if (restarts) groups.restart(group)
    }
  }
  groups.drain()
  while (
    GROUPS.some(
      (group) => !groups.down.has(group) && groups.at(group)['entrance'].parking.deadline !== undefined,
    )
  ) {
    groups.now += READ_TIMEOUT_MS
    groups.endBatch()
    groups.drain()
  }
  return { groups, commands, deferrals }
}

const overlap = (a: Claim, b: Claim) => (a.write || b.write) && a.from < endOf(b) && b.from < endOf(a)

/** Each pair of commands that conflict in a partition, in the order that it gave them. */
function conflictsIn({ events }: Settlers, commands: Map<number, Command>) {
  return partitioner.names.flatMap((group) => {
    const order = events
      .filter((event) => event.what === 'ordered' && event.group === group)
      .map(({ id }) => commands.get(id)!)
    const claims = order.map((command) => partitioner.clip('multicast', command.claims, group))
    return order.flatMap((later, at) =>
      order
        .filter(
          (_, before) => before < at && claims[before].some((a) => claims[at].some((b) => overlap(a, b))),
        )
        .map((earlier) => ({ group, earlier, later })),
    )
  })
}

function faultsOf(groups: Settlers, commands: Map<number, Command>): string[] {
  const moments = new Map<string, number>()
  groups.events.forEach(({ what, group, id }, at) =>
    moments.set(`${what} ${id} ${group}`, at).set(`${what} ${id} `, at),
  )
  const firstRan = new Map(
    groups.events
      .flatMap(({ what, group, id }, at) => (what === 'ran' ? [[`${id} ${group}`, at] as const] : []))
      .reverse(),
  )
  const when = (what: Event['what'], { id }: Command, group = '') =>
    moments.get(`${what} ${id} ${group}`) ?? Infinity
  const conflicts = conflictsIn(groups, commands)
  const completions = new Map<Command, number>()
  /** When it had run everywhere, and so had all that it follows. A command that is given up counts for nothing. */
  const completed = (command: Command): number => {
    if (when('refused', command) < Infinity) return -1
    if (!completions.has(command)) {
      const before = conflicts
        .filter(({ later }) => later === command)
        .map(({ earlier }) => completed(earlier))
      completions.set(
        command,
        Math.max(...before, ...command.destinations.map((group) => when('ran', command, group))),
      )
    }
    return completions.get(command)!
  }
  return conflicts.flatMap(({ group, earlier, later }) => {
    const ended = Math.min(when('answered', earlier), when('refused', earlier))
    const tookEffect = Math.min(
      when(kindOf(earlier).holdsKeys ? 'wrote' : 'ran', earlier, group),
      when('refused', earlier),
    )
    const mayPass = earlier.atomic && later.atomic && entryDepthOf(earlier.id) === entryDepthOf(later.id)
    const early = {
      // One that entered lower down may have yet to hear that what it waits for is settled.
      answered:
        when('answered', later) <
        (entryDepthOf(earlier.id) > entryDepthOf(later.id)
          ? completed(earlier)
          : Math.max(ended, completed(earlier))),
      previewed: when('previewed', later, group) < ended,
      ran:
        when('ran', later, group) <
        (mayPass ? Math.min(tookEffect, firstRan.get(`${earlier.id} ${group}`) ?? Infinity) : tookEffect),
    }
    return Object.keys(early)
      .filter((what) => early[what])
      .map((what) => `${later.id} ${what} before ${earlier.id}, in ${group}`)
  })
}

/** The commands that the dead partition has yet to take or report, and all that follow one of them by conflicts. */
function mayBeStuck(groups: Settlers, commands: Map<number, Command>): Set<Command> {
  const stuck = new Set(
    [...commands.values()].filter(
      (command) => command.destinations.includes('dead') && !groups.has('answered', command),
    ),
  )
  const conflicts = conflictsIn(groups, commands)
  for (const command of stuck)
    for (const { earlier, later } of conflicts) if (earlier === command) stuck.add(later)
  for (const group of GROUPS) {
    for (const { command, holder } of groups.at(group).records().parking?.parked ?? []) {
      const held = commands.get(holder!)!
      if (stuck.has(held) && held.claims.some((a) => command.claims.some((b) => overlap(a, b))))
        stuck.add(commands.get(command.id)!)
    }
  }
  return stuck
}

test.each(Object.keys(SETUPS))(
  'with %s, a command follows all that it conflicts with, and waits for nothing else',
  (name) => {
    let deferrals = 0
    for (let seed = 1; seed <= SEEDS; seed++) {
      const played = play(seed, SETUPS[name], { abandons: seed % 2 === 0 })
      const { groups, commands } = played
      // What followed a try that is given up is deferred whatever the budget.
      if (seed % 2 === 1) deferrals += played.deferrals
      const unended = () =>
        [...commands.values()].filter(
          (command) => !groups.has('answered', command) && !groups.has('refused', command),
        )
      const stuck = mayBeStuck(groups, commands)
      expect(
        unended().filter((command) => !stuck.has(command)),
        `seed ${seed}`,
      ).toEqual([])
      if (!SETUPS[name].level) {
        const budget = GROUPS.reduce(
          (sum, group) => sum + linkBudgetFor(groups.limits, groups.at(group).sizes.peakUnsettled),
          0,
        )
        for (const group of GROUPS) expect(groups.at(group).sizes.links).toBeLessThanOrEqual(budget)
      }
      groups.down.clear()
      groups.drain()
      expect([unended(), faultsOf(groups, commands)], `seed ${seed}`).toEqual([[], []])
      for (const group of GROUPS) expect(groups.at(group).sizes).toMatchObject({ unsettled: 0, links: 0 })
    }
    expect(deferrals > 0).toBe(SETUPS[name].limits !== undefined)
  },
)

test.each(Object.keys(SETUPS))(
  'with %s, groups that restart from checkpoints do, send and keep the same',
  (name) => {
    for (let seed = 1; seed <= SEEDS / 3; seed++) {
      const [steady, restarted] = [false, true].map((restarts) => {
        const { groups } = play(seed, SETUPS[name], { restarts, abandons: seed % 2 === 0 })
        const midway = groups.trace()
        groups.down.clear()
        groups.drain()
        return [...midway, ...groups.trace()]
      })
      expect(restarted, `seed ${seed}`).toEqual(steady)
    }
  },
)
