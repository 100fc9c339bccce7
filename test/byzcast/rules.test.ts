/** The numbered rules of `byzcast/index.ts`, each on a short script. Rule 8 is in `links.test.ts`, and 10 and 11 in `../replica/hot-keys.test.ts`. */
import { expect, test } from 'vitest'
import { MAX_DEPENDENCIES } from '../../byzcast/index.js'
import { A_TRY, read, READ_TIMEOUT_MS, Settlers, type Setup, write } from './settlers.js'

function withDeadPartition(setup?: Setup): Settlers {
  const groups = new Settlers(setup)
  groups.down.add('dead')
  return groups
}

function revive(groups: Settlers): void {
  groups.down.clear()
  groups.drain()
}

test('rule 1: a read is not answered while a write that it saw has yet to run elsewhere', () => {
  const groups = withDeadPartition()
  groups.multicast(write('a'), write('x'))
  groups.drain()
  const [reading, other] = [groups.multicast(read('a')), groups.multicast(read('b'))]
  expect([groups.has('answered', reading), groups.has('answered', other)]).toEqual([false, true])
  revive(groups)
  expect(groups.has('answered', reading)).toBe(true)
})

test('rule 2: a share waits for held keys, and for a command that waits for them', () => {
  const groups = withDeadPartition()
  groups.atomic(write('a'), write('x'))
  groups.drain()
  const first = groups.multicast(read('a'), write('b'), read('m'))
  groups.drain()
  const second = groups.multicast(read('b'))
  expect([groups.has('ran', first, 'east'), groups.has('ran', second)]).toEqual([false, false])
  revive(groups)
  expect(groups.has('answered', second)).toBe(true)
})

test('rule 3: a command is not complete until every child has reported it', () => {
  const groups = withDeadPartition()
  const command = groups.multicast(write('a'), write('t'), write('x'))
  groups.drain()
  expect([groups.itemsAbout(command, 'west', 'hub'), groups.has('answered', command)]).toEqual([[], false])
  revive(groups)
  expect(groups.has('answered', command)).toBe(true)
})

test('rule 4: a report waits for the dependencies that entered in the group, and theirs in turn', () => {
  const groups = withDeadPartition()
  groups.multicast(write('m'), write('x'))
  groups.multicast(read('m'), write('n'))
  const command = groups.multicast(read('a'), read('n'))
  groups.drain()
  expect(groups.itemsAbout(command, 'west', 'hub')).toEqual([])
  revive(groups)
  expect(groups.has('answered', command)).toBe(true)
})

test('rule 4: a report names the dependencies from the parent, direct or through local ones', () => {
  const groups = withDeadPartition()
  const earlier = ['a', 'b'].map((key) => groups.multicast(write(key), write('x')))
  groups.drain()
  groups.multicast(read('b'), write('c'))
  const command = groups.multicast(read('a'), read('c'), read('m'))
  groups.drain()
  const on = earlier.map(({ id }) => id)
  expect(groups.itemsAbout(command, 'east', 'hub')).toMatchObject([{ kind: 'report', on }])
})

test('rule 4: a long list of dependencies goes ahead of the report, and counts as much', () => {
  const groups = withDeadPartition()
  groups.multicast(write('a'), write('x'))
  for (let n = 0; n < MAX_DEPENDENCIES; n++) groups.multicast(write(`b${n}`), write(`m${n}`))
  const command = groups.multicast(read('a', 'c'), read('t'))
  groups.drain()
  expect(groups.itemsAbout(command, 'east', 'hub').map(({ kind }) => kind)).toEqual(['depends', 'report'])
  expect(groups.has('answered', command)).toBe(false)
  revive(groups)
  expect(groups.has('answered', command)).toBe(true)
})

test.each([
  ['where it did', [read('a'), read('m')]],
  ['above it', [read('m'), read('t')]],
])('rule 5: a complete command is not settled before a dependency that entered %s', (_, claims) => {
  const groups = withDeadPartition()
  groups.multicast(write('a'), write('t'), write('x'))
  groups.drain()
  const command = groups.multicast(...claims)
  groups.drain()
  expect([groups.has('ran', command, 'west'), groups.has('answered', command)]).toEqual([true, false])
  revive(groups)
  expect(groups.has('answered', command)).toBe(true)
})

test('rule 5: a destination has the writes before it frees the keys', () => {
  const groups = new Settlers()
  const transfer = groups.atomic(write('a'), write('t'))
  groups.deliver('hub', 'west')
  groups.deliver('west', 'far')
  const reading = groups.multicast(read('t'), read('m'))
  groups.drain()
  const inFar = groups.events.filter(
    ({ group, what }) => group === 'far' && (what === 'ran' || what === 'wrote'),
  )
  expect(inFar.map(({ what, id }) => [what, id])).toEqual([
    ['ran', transfer.id],
    ['wrote', transfer.id],
    ['ran', reading.id],
  ])
})

test('rule 6: a part goes out once, as soon as its command depends on nothing there', () => {
  const groups = withDeadPartition()
  const [first, second] = [groups.multicast(write('a'), write('x')), groups.multicast(read('a'), read('m'))]
  groups.drain()
  const previews = () =>
    groups.events.filter(({ what, group }) => what === 'previewed' && group === 'east').map(({ id }) => id)
  expect(previews()).toEqual([first.id])
  revive(groups)
  expect(previews()).toEqual([first.id, second.id])
})

test('rule 7: a read that has waited too long is given up everywhere, and a write never is', () => {
  const groups = withDeadPartition()
  const [reading, writing] = [groups.multicast(read('a'), read('x')), groups.multicast(write('b'), read('x'))]
  groups.drain()
  const behind = groups.multicast(write('a'))
  groups.advance(READ_TIMEOUT_MS)
  groups.drain()
  expect([groups.has('refused', reading), groups.has('refused', writing)]).toEqual([true, false])
  expect(groups.has('answered', behind)).toBe(true)
})

test('rule 7: a try that writes is given up too, and what followed it still waits for what it followed', () => {
  const groups = withDeadPartition()
  const holder = groups.atomic(write('a'), write('x'))
  const attempt = groups.enter([write('a'), write('b'), write('x')], { atomic: true, extension: A_TRY })
  groups.drain()
  const [behindBoth, behindTry] = ['a', 'b'].map((key, at) => groups.multicast(write(key), write('mn'[at])))
  groups.drain()
  groups.advance(READ_TIMEOUT_MS)
  groups.drain()
  expect([
    groups.has('refused', attempt),
    groups.has('answered', behindTry),
    groups.has('ran', behindBoth, 'east'),
  ]).toEqual([true, true, false])
  revive(groups)
  expect([
    groups.has('answered', holder),
    groups.has('answered', behindBoth),
    groups.has('wrote', attempt),
  ]).toEqual([true, true, false])
})

test('rule 7: a read whose tasks would be lost unheard is not given up', () => {
  const groups = withDeadPartition()
  const issued = { depth: 1, replyTo: undefined }
  const followUp = groups.enter([read('a'), read('x')], { callsOut: true, origin: undefined, issued })
  groups.drain()
  groups.advance(READ_TIMEOUT_MS)
  expect(groups.has('refused', followUp)).toBe(false)
})

test('rule 7: nothing comes to depend on a read that has been given up', () => {
  const groups = withDeadPartition()
  groups.multicast(read('a'), read('x'))
  const writing = groups.multicast(write('a'), write('m'))
  groups.deliver('hub', 'east')
  groups.advance(READ_TIMEOUT_MS)
  groups.drain()
  expect(groups.has('answered', writing)).toBe(true)
})

test('rule 7: a read that has been given up keeps its room until every group has reported it', () => {
  const groups = withDeadPartition({ level: 1, maxUnsettled: 1 })
  const isRefused = () => groups.has('refused', groups.multicast(read('a'), read('x')))
  expect(isRefused()).toBe(false)
  groups.advance(READ_TIMEOUT_MS)
  groups.drain()
  expect(isRefused()).toBe(true)
  revive(groups)
  expect(isRefused()).toBe(false)
})

test('rule 7: a read waits afresh when an earlier command settles', () => {
  const groups = new Settlers()
  groups.multicast(write('b'), write('m'))
  const reading = groups.multicast(read('a'), read('x'))
  groups.down.add('dead')
  groups.advance(READ_TIMEOUT_MS - 1)
  groups.drain()
  groups.advance(READ_TIMEOUT_MS - 1)
  expect(groups.has('refused', reading)).toBe(false)
  groups.advance(1)
  expect(groups.has('refused', reading)).toBe(true)
})

test('rule 7: a read waits afresh when a child that it needs is busy, and for no other', () => {
  const groups = withDeadPartition()
  const reading = groups.multicast(read('a'), read('x'))
  groups.drain()
  for (const busy of ['west', 'east']) {
    groups.advance(READ_TIMEOUT_MS - 1)
    expect(groups.has('refused', reading)).toBe(false)
    groups.at('hub').onBusy(busy, groups.now)
  }
  groups.advance(1)
  expect(groups.has('refused', reading)).toBe(true)
})
