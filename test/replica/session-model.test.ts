/** The sessions of one group under random requests, with tiny limits. */
import { expect, test } from 'vitest'
import { MAX_BATCH_ENTRIES } from '../../bft/index.js'
import { Pipeline } from '../../byzcast/index.js'
import { encode, NO_BYTES, toHex } from '../../codec/index.js'
import { DEFAULT_LIMITS } from '../../config/index.js'
import { Sessions } from '../../machine/sessions/index.js'
import { answerCodec, success } from '../../response-models/index.js'
import { Random } from '../../sim/world/index.js'
import type { WritableState } from '../../state/index.js'
import { rulesAt } from '../../wire/index.js'
import { times } from './support.js'

const LIMITS = {
  ...DEFAULT_LIMITS,
  ...{ sessions: 6, sessionsPerKey: 3, endedSessions: 7, calls: 16, callsPerKey: 10, answerBytes: 1500 },
}
const KEYS = times(8, (n) => String(n).repeat(64))

function stateIn(records: Map<string, Uint8Array>): WritableState {
  return {
    get: (key: string) => records.get(key),
    set: (key: string, value?: Uint8Array) => void (value ? records.set(key, value) : records.delete(key)),
    scan: (from: string, to: string) =>
      [...records].filter(([key]) => from <= key && key < to).sort(([a], [b]) => (a < b ? -1 : 1)),
  } as unknown as WritableState
}

/** Gives the state after each batch. A `restless` replica is restored from it each time, and finishes its jobs late. */
function run(seed: number, restless: boolean): string[] {
  const random = new Random(seed)
  const batch = { position: 0, steady: 0 }
  const pipeline = new Pipeline(batch)
  const records = new Map<string, Uint8Array>()
  const create = () => new Sessions(batch, pipeline, LIMITS, () => 20_000)
  let sessions = create()
  const known = new Map<number, { key: string; ran: Set<number> }>()
  const confirmedAtOnce = new Set<string>()
  const openings: { key: string; instance: string; serial: number }[] = []
  const keys = KEYS.slice(0, random.between(1, KEYS.length))

  const open = (id: number) => {
    const serial = random.pick([1, id - 5000, id, id + 5000].filter((each) => each > 0))
    openings.push({ key: random.pick(keys), instance: toHex(random.bytes(16)), serial })
    const opening = random.chance(0.5) ? openings.at(-1)! : random.pick(openings)
    if (sessions.open(id, opening) !== id) return
    known.set(id, { key: opening.key, ran: new Set() })
    if (!sessions.get(id)!.isConfirmed) return
    expect(confirmedAtOnce.has(opening.instance), 'an opening is fresh only once').toBe(false)
    confirmedAtOnce.add(opening.instance)
  }
  const use = () => {
    const session = sessions.get(random.pick([0, ...known.keys()].slice(-12)))
    if (!session) return
    if (random.chance(0.05)) return sessions.close(session)
    const first = Math.max(0, session.next + random.between(-3, 2))
    const done = first > 2 && random.chance(0.3) ? [{ first: first - 3, count: 2 }] : []
    const calls = times(random.below(6), () => ({ name: '', model: '', args: NO_BYTES }))
    const request = { kind: 'calls' as const, session: session.id, first, done, calls }
    const isSure = sessions.wouldTake(session, request)
    const { ran } = known.get(session.id)!
    for (const fresh of sessions.take(session, request)) {
      for (const number of times(fresh.count, (n) => fresh.first + n)) {
        expect(ran.has(number), 'a call runs once').toBe(false)
        ran.add(number)
      }
    }
    if (isSure && calls.length > 0) expect(session.lacks(first, calls.length)).toBe(false)
    for (const [number, { concluded }] of sessions.get(session.id)?.calls ?? []) {
      if (concluded || random.chance(0.2)) continue
      const kept = sessions.conclude(session, number)!
      const answer = success('.'.repeat(random.pick([1, 200, 600])))
      pipeline.after(undefined, () => sessions.keep(kept, answer, encode(answerCodec, answer)))
    }
  }

  return times(100, () => {
    batch.position++
    batch.steady += random.pick([0, 0, 10, 3000, 9000])
    const job = { done: !restless }
    pipeline.after(job as never, () => {})
    sessions.follow(rulesAt(batch.position > 10 ? 2 : 1))
    sessions.expire()
    for (let index = 0; index < 8; index++) {
      if (random.chance(0.35)) open(batch.position * MAX_BATCH_ENTRIES + index)
      else use()
    }
    job.done = true
    pipeline.advance()
    sessions.save(stateIn(records))
    if (restless) (sessions = create()).restore(stateIn(records))
    const disowned = [...known].flatMap(([id, { key, ran }]) =>
      (sessions.get(id) ? [] : (sessions.unseenBy(key, id) ?? [])).flatMap(({ first, count }) =>
        [...ran].filter((number) => first <= number && number - first < count),
      ),
    )
    expect(disowned, 'no call that ran is said never to have run').toEqual([])
    expect(sessions.calls.total).toBeLessThanOrEqual(LIMITS.calls)
    expect(Math.max(sessions.confirmed.total, sessions.unconfirmed.total)).toBeLessThanOrEqual(
      LIMITS.sessions,
    )
    return [...records]
      .map(([key, value]) => key + toHex(value))
      .sort()
      .join()
  })
}

test('sessions keep their promises, and their state depends on neither restarts nor the timing of jobs', () => {
  for (let seed = 1; seed <= 20; seed++) expect(run(seed, true), `seed ${seed}`).toEqual(run(seed, false))
})
