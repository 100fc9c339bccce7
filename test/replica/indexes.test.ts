import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import {
  application,
  applicationOf,
  command,
  context,
  followUp,
  migration,
  multicast,
  prefix,
  range,
  Refusal,
  rowMigration,
  table,
} from '../../partitions/index.js'
import { HUB, ONE_GROUP, startCluster } from './support.js'

interface Person {
  email?: string
  city?: string
  age?: number
  since?: number
}

const EMAIL = { key: (person: Person) => person.email, unique: true }
const INDEXES = {
  email: EMAIL,
  city: { key: (person: Person) => person.city },
  place: { key: ({ city, age }: Person) => (city && age !== undefined ? [city, age] : undefined) },
  since: { key: (person: Person) => person.since },
}

function peopleWith(indexes: object | undefined, version = 1) {
  @application({ name: 'people', version })
  class People {
    people = table<Person, string>('people', indexes && ({ indexes } as never))
    notes = table<unknown>('notes')

    @command({ writes: (rows) => rows.map(([id]) => id) })
    put(rows: [string, Person | null][]) {
      for (const [id, person] of rows) {
        if (person) this.people.set(id, person)
        else this.people.delete(id)
      }
    }

    @command({ writes: (id) => [id] })
    join(id: string) {
      this.people.set(id, { since: context().now })
    }

    @command({ writes: (id) => [id] })
    putAndRefuse(id: string, person: Person) {
      this.people.set(id, person)
      throw new Refusal('no', this.find('email', person.email))
    }

    @command({ discover: true })
    find(index: string, match, options) {
      const selector = match?.range ? range(...match.range) : match?.prefix ? prefix(...match.prefix) : match
      return Array.from(this.people.by(index, selector, options), ([id]) => id)
    }

    @command({ discover: true })
    evict(city: string) {
      const [first] = this.people.by('city', city, { limit: 1 })
      if (first) this.people.delete(first[0])
      return first?.[0]
    }

    @command({ callsOut: true })
    noteLater(email: string) {
      followUp(this.note, [email])
    }

    @command({ discover: true })
    note(email: string) {
      this.notes.set('found', this.find('email', email))
    }

    @command({ reads: () => ['found'] })
    noted() {
      return this.notes.get('found')
    }

    @multicast({ writes: (id) => [id] })
    putEach(id: string) {
      this.people.set(id, {})
    }

    @multicast({ reads: () => [range()], reduce: (parts) => parts.flat() })
    all() {
      return [...this.people.entries()]
    }
  }
  return People
}

const [Plain, Indexed] = [peopleWith(undefined), peopleWith(INDEXES)]
const upTo = (count: number) => Array.from({ length: count }, (_, n) => n)
const idOf = (n: number) => `${'az'[n % 2]}${String(n).padStart(4, '0')}`
const emailOf = (n: number) => `${'ybq'[n % 3]}${n}@example.org`
const crowd = (count: number) =>
  upTo(count).map((n): [string, Person] => [idOf(n), { email: emailOf(n), city: `${'cw'[n % 2]}${n % 7}` }])
const HASHED = {
  tree: { hub: { auxiliary: true, children: { east: {}, west: {}, north: {} } } },
  partitioning: 'hash',
}

/** The rows of Byzgrove's own tables for `people`, in all partitions. */
const ownRowsOf = ({ world }) =>
  world.hosts
    .filter(({ id }) => id.endsWith('-1'))
    .flatMap(({ replica }) => [...replica.applier.state.scan('people\x1f', 'people\x20')]).length

describe.each([
  ['one group', { tree: ONE_GROUP }],
  ['a hub', { tree: HUB }],
  ['hashed keys', HASHED],
])('on %s', (_name, setup) => {
  test('lookups agree with a filter over the table, after any writes', async () => {
    const id = fc.constantFrom('ann', 'bob', 'yan', 'zoe', 'max')
    const person = fc.record(
      {
        email: fc.constantFrom('a@', 'm@', 'x@', 'z@'),
        city: fc.constantFrom('bern', 'oslo'),
        age: fc.nat(2),
      },
      { requiredKeys: [] },
    )
    const writes = fc.sample(fc.array(fc.tuple(id, fc.option(person)), { minLength: 1, maxLength: 3 }), {
      numRuns: 60,
      seed: 1,
    })
    const cluster = startCluster(Indexed, setup)
    const { call } = cluster
    let model = new Map<string, Person>()
    let clashes = 0
    for (const rows of writes) {
      const next = new Map(model)
      for (const [key, value] of rows) void (value ? next.set(key, value) : next.delete(key))
      const emails = [...next.values()].flatMap(({ email }) => email ?? [])
      const isClash = new Set(emails).size < emails.length
      expect(await call.put(rows).catch((error) => error.code)).toBe(isClash ? 'not-unique' : undefined)
      if (isClash) clashes++
      else model = next
      const by = (keyOf: (each: Person) => string | undefined | false) =>
        [...model]
          .flatMap(([key, each]) => (keyOf(each) ? `${keyOf(each)} ${key}` : []))
          .sort()
          .map((line) => line.split(' ')[1])
      expect(
        await Promise.all([
          call.find('email', 'm@'),
          call.find('email', { range: ['b', 'z@'] }),
          call.find('city', 'oslo'),
          call.find('place', { prefix: ['bern'] }, { reverse: true }),
        ]),
      ).toEqual([
        by(({ email }) => email === 'm@' && email),
        by(({ email }) => (email === 'm@' || email === 'x@') && email),
        by(({ city }) => city === 'oslo' && city),
        by(({ city, age }) => city === 'bern' && age !== undefined && `a${age}`).reverse(),
      ])
    }
    expect(clashes).toBeGreaterThan(5)
    await call.put([...model.keys()].map((key) => [key, null]))
    await cluster.simulation.advance(500)
    expect(ownRowsOf(cluster)).toBe(0)
  })

  test('of 64 callers that want one address, one gets it, and the others are not told who', async () => {
    const { call } = startCluster(Indexed, setup)
    const errors = await Promise.all(
      upTo(64).map((n) => call.put([[idOf(n), { email: 'one@' }]]).catch((error) => error)),
    )
    const winner = idOf(errors.indexOf(undefined))
    expect(
      errors.filter((error) => error?.code === 'not-unique' && !error.message.includes(winner)),
    ).toHaveLength(63)
    expect(errors.find(Boolean).detail).toEqual({ table: 'people', index: 'email', key: 'one@' })
    expect([await call.find('email', 'one@'), await call.all()]).toEqual([
      [winner],
      [[winner, { email: 'one@' }]],
    ])
  })

  test('callers that take the first match, or index the time, all finish', async () => {
    const { call } = startCluster(Indexed, setup)
    await call.put(upTo(64).map((n) => [idOf(n), { city: 'oslo' }]))
    expect(new Set(await Promise.all(upTo(64).map(() => call.evict('oslo')))).size).toBe(64)
    await Promise.all(upTo(64).map((n) => call.join(idOf(n))))
    expect(await call.find('since', { range: [] })).toHaveLength(64)
  })
})

test('two rows can exchange a unique key, and a body sees its own writes, which a refusal undoes', async () => {
  const { call } = startCluster(Indexed, { tree: HUB })
  await call.put([
    ['ann', { email: 'x@' }],
    ['zoe', { email: 'b@' }],
  ])
  await call.put([
    ['ann', { email: 'b@' }],
    ['zoe', { email: 'x@' }],
  ])
  await expect(call.putAndRefuse('ann', { email: 'y@' })).rejects.toMatchObject({
    code: 'no',
    detail: ['ann'],
  })
  expect(await call.find('email', { range: [] })).toEqual(['ann', 'zoe'])
  expect(await call.find('email', 'y@')).toEqual([])
})

test('a lookup goes in pages', async () => {
  const { call } = startCluster(Indexed, { tree: HUB })
  await call.put(upTo(6).map((n) => [idOf(n), { city: 'oslo', age: n >> 1 }]))
  expect(await call.find('city', 'oslo', { limit: 2, after: 'a0002' })).toEqual(['a0004', 'z0001'])
  expect(await call.find('city', 'oslo', { limit: 2, after: 'z0001', reverse: true })).toEqual([
    'a0004',
    'a0002',
  ])
  const after = { indexKey: ['oslo', 1], key: 'a0002' }
  expect(await call.find('place', { prefix: ['oslo'] }, { limit: 2, after })).toEqual(['z0003', 'a0004'])
  await expect(call.find('place', { prefix: ['oslo'] }, { after: 'a0002' })).rejects.toMatchObject({
    code: 'invalid-scan',
  })
})

test('mistakes are named', async () => {
  const { call } = startCluster(Indexed, { tree: HUB })
  const messageOf = (promise: Promise<unknown>) => promise.catch(({ code, message }) => `${code}: ${message}`)
  expect(await messageOf(call.putEach('ann'))).toMatch(/^indexed-table: .* only a @command/)
  expect(await messageOf(call.find('mail', 'x'))).toMatch(
    /^unknown-index: .* It has city, email, place, since/,
  )
  expect(await messageOf(call.put([['ann', { city: true as never }]]))).toMatch(
    /^invalid-key: .* for the index city/,
  )
  expect(await messageOf(call.put([['a'.repeat(600), { city: 'c'.repeat(600) }]]))).toMatch(
    /^too-large: .* index city/,
  )
  const after = { indexKey: 'a'.repeat(600), key: 'k'.repeat(600) }
  expect(await messageOf(call.find('city', { range: [] }, { after }))).toMatch(/^too-large: .* index city/)
  expect(await call.all()).toEqual([])
  expect(() => applicationOf(peopleWith({ email: { key: 'email' } }))).toThrow('must be a plain function')
  expect(() => applicationOf(peopleWith({ email: { ...EMAIL, uniq: true } }))).toThrow('no option "uniq"')
})

describe('in a new version', () => {
  test('an index is built while calls go on, through the loss of each primary, and no lookup sees part of it', async () => {
    const Next = peopleWith(INDEXES, 2)
    const { call, simulation, until, world } = startCluster(Plain, {
      tree: HUB,
      versions: [Plain, Next],
      delayOf: (from, to) => (from.group && to.group && from.group !== to.group ? 15 : 5),
    })
    await call.put(crowd(2500))
    let isDone = false
    const upgrade = simulation.upgrade(Next).finally(() => (isDone = true))
    await until('the version is in force', () =>
      world.hosts.every(({ replica }) => replica?.report().version === 2),
    )
    await expect(call.find('email', emailOf(0))).rejects.toMatchObject({ code: 'index-not-ready' })
    await call.noteLater(emailOf(2499))
    for (const group of ['hub', 'east', 'west']) simulation.crash(simulation.primaryOf(group)!)
    let moved = 0
    for (; !isDone; moved++) {
      await call.put([[idOf(2498 - moved), { email: `moved ${moved}` }]])
      const found = await call.find('email', { range: [] }).catch((error) => error.code)
      if (found !== 'index-not-ready') expect(found).toHaveLength(2500)
    }
    const next = (await upgrade).client().call
    expect(moved).toBeGreaterThan(3)
    expect(await next.find('email', { range: ['moved', 'movee'] })).toHaveLength(moved)
    expect(await next.find('email', { range: [] })).toHaveLength(2500)
    await simulation.advance(2000)
    expect(await next.noted()).toEqual([idOf(2499)])
  })

  test('a unique build lists its duplicates, and goes on once they are mended', async () => {
    const Next = peopleWith({ email: EMAIL }, 2)
    const { call, simulation } = startCluster(Plain, { tree: HUB, versions: [Plain, Next] })
    await call.put([
      ...crowd(1500),
      ['a', { email: emailOf(1498) }],
      ['b', { email: 'twice' }],
      ['y', { email: 'twice' }],
    ])
    const error = await simulation.upgrade(Next).catch((thrown) => thrown)
    expect(error).toMatchObject({ code: 'migration-unfinished', detail: { code: 'not-unique' } })
    expect(error.detail.duplicates).toHaveLength(2)
    for (const word of ['"a"', `"${idOf(1498)}"`, emailOf(1498), '"b"', '"y"', 'twice'])
      expect(error.message).toContain(word)
    expect(await call.find('email', 'twice').catch(({ code }) => code)).toBe('index-not-ready')
    await call.put([
      ['a', null],
      ['b', { email: 'once' }],
    ])
    await simulation.upgrade(Next)
    expect(
      await Promise.all(['twice', 'once', emailOf(1498)].map((email) => call.find('email', email))),
    ).toEqual([['y'], ['b'], [idOf(1498)]])
  })

  test('a migration that writes the table has its indexes built again', async () => {
    @application({ name: 'people', version: 2 })
    class Next extends peopleWith(INDEXES, 2) {
      @migration
      rotate() {
        const rows = [...this.people.entries()]
        for (const [place, [id]] of rows.entries()) this.people.set(id, rows[(place + 1) % rows.length][1])
        this.people.delete(rows[0][0])
      }
    }
    const cluster = startCluster(Indexed, { tree: HUB, versions: [Indexed, Next] })
    const { call, simulation } = cluster
    await call.put(crowd(40))
    expect(await simulation.tryUpgrade(Next)).toMatchObject([
      { reindexed: ['people'] },
      { reindexed: ['people'] },
    ])
    await simulation.upgrade(Next)
    const rows = await call.all()
    expect(await call.find('email', { range: [] })).toEqual(
      rows.toSorted(([, a], [, b]) => (a.email! < b.email! ? -1 : 1)).map(([id]) => id),
    )
    expect(ownRowsOf(cluster)).toBe(3 * 38)
  })

  test('a row migration keeps the indexes, which stay in use', async () => {
    @application({ name: 'people', version: 2 })
    class Next extends peopleWith(INDEXES, 2) {
      @rowMigration('people')
      shout(id: string, person: Person) {
        this.people.set(id, { ...person, email: person.email!.toUpperCase() })
      }
    }
    const { call, simulation } = startCluster(Indexed, { tree: HUB, versions: [Indexed, Next] })
    await call.put(crowd(600))
    let isDone = false
    const upgrade = simulation.upgrade(Next).finally(() => (isDone = true))
    while (!isDone) expect(await call.find('city', 'w3')).toHaveLength(43)
    await upgrade
    expect([
      await call.find('email', emailOf(7)),
      await call.find('email', emailOf(7).toUpperCase()),
    ]).toEqual([[], [idOf(7)]])
  })

  test('a row migration that needs the index of its own upgrade halts, and says why', async () => {
    @application({ name: 'people', version: 2 })
    class Next extends peopleWith(INDEXES, 2) {
      @rowMigration('people')
      count(id: string, person: Person) {
        this.notes.set(id, this.find('city', person.city).length)
      }
    }
    const { call, simulation } = startCluster(Plain, { versions: [Plain, Next] })
    await call.put(crowd(2))
    await expect(simulation.upgrade(Next)).rejects.toMatchObject({ detail: { code: 'index-not-ready' } })
  })

  test('an index that is dropped leaves nothing, and one whose key changes is put right', async () => {
    const Changed = peopleWith({ city: { key: (person: Person) => person.city?.toUpperCase() } }, 2)
    const Dropped = peopleWith(undefined, 3)
    const cluster = startCluster(Indexed, { tree: HUB, versions: [Indexed, Changed, Dropped] })
    const { call, simulation } = cluster
    await call.put(crowd(14))
    await simulation.upgrade(Changed)
    expect([await call.find('city', 'w3'), await call.find('city', 'W3'), ownRowsOf(cluster)]).toEqual([
      [],
      ['z0003'],
      28,
    ])
    await simulation.upgrade(Dropped)
    expect(ownRowsOf(cluster)).toBe(0)
  })
})
