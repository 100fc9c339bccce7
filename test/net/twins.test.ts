import { expect, onTestFinished, test, vi } from 'vitest'
import { decode } from '../../codec/index.js'
import { answerCodec, encodeHello } from '../../net/hello.js'
import { TwinWatch } from '../../net/twin-watch.js'
import { TWIN_MEMORY_MS, TwinWarnings } from '../../runtime/twin-warnings.js'
import { committeeOf } from '../crypto/committees.js'
import { bytes, FINGERPRINT, identity, replica, tcpServer, until } from './parties.js'
import { frame, stockParty } from './stock-party.js'

async function watchful(options = {}) {
  const [seen, told]: [string[], string[]] = [[], []]
  const twins = { seen: (key: string) => seen.push(key), told: (by: string) => told.push(by) }
  return { ...(await replica({ twins, ...options })), seen, told }
}

/** An address at which a peer cannot be dialled. */
const nowhere = () => tcpServer((socket) => socket.destroy())

test('twins are noticed and told, for as long as one is dialled and the other dials', async () => {
  const owner = identity()
  const peer = await watchful()
  const first = await watchful({ ...owner, peers: [{ key: peer.key, address: await nowhere() }] })
  peer.setPeers([first])
  await until(() => peer.connected(owner.key))
  const second = await watchful({ ...owner, peers: [peer] })
  await until(() => first.told.length >= 2 && second.told.length >= 2)
  expect(new Set(peer.seen)).toEqual(new Set([owner.key]))
  expect(new Set([...first.told, ...second.told])).toEqual(new Set([peer.key]))
  expect([...first.seen, ...second.seen, ...peer.told]).toEqual([])
})

test("twins are noticed and told when both dial, and each takes the other's place", async () => {
  const owner = identity()
  const peer = await watchful({ peers: [{ key: owner.key, address: await nowhere() }] })
  const twins = [await watchful({ ...owner, peers: [peer] }), await watchful({ ...owner, peers: [peer] })]
  await until(() => twins.every(({ told }) => told.length > 0))
  expect(new Set(peer.seen)).toEqual(new Set([owner.key]))
})

test('restarts, and links in both directions, raise no alarm', async () => {
  const owner = identity()
  const peer = await watchful()
  for (let life = 1; life <= 5; life++) {
    const process = await watchful({ ...owner, peers: [peer] })
    peer.setPeers([process])
    await until(() => process.connected(peer.key) && peer.connected(owner.key))
    await until(() => (peer.send(owner.key, bytes('there')), process.inbox.length > 0))
    await until(() => (process.send(peer.key, bytes(`${life}`)), peer.texts().includes(`${life}`)))
    await process.close()
    expect([...peer.seen, ...process.told]).toEqual([])
  }
})

test('a replica that names no process, as in release 0.1.0, links as before and can be one of twins', async () => {
  const owner = identity()
  const peer = await watchful()
  const current = await watchful({ ...owner, peers: [{ key: peer.key, address: await nowhere() }] })
  peer.setPeers([current])
  await until(() => peer.connected(owner.key))
  const old = await stockParty(peer, { greet: false, replicaSeed: owner.seed })
  old.normal.send(frame(encodeHello(FINGERPRINT)))
  expect(decode(answerCodec, await until(() => old.inbox[0]))).toEqual({ kind: 'welcome' })
  await until(() => peer.seen.includes(owner.key))
})

function probedLink(process: string) {
  const pings: number[] = []
  return { process, host: `host of ${process}`, pings, ping: (value: number) => void pings.push(value) }
}

test('pongs that a process sent before it ended prove nothing, however late they arrive', () => {
  const [watch, old, restarted] = [new TwinWatch(), probedLink('old'), probedLink('new')]
  watch.probe([old])
  watch.probe([old, restarted])
  expect(watch.onPong(restarted, restarted.pings[0]!)).toBeUndefined()
  expect(watch.onPong(old, old.pings[0]!)).toBeUndefined()
  expect(watch.onPong(old, old.pings[1]! + 1)).toBeUndefined()
  expect(watch.onPong(old, old.pings[1]!)).toEqual(['host of new', 'host of old'])

  // One has now been stopped. What it answered before counts no more.
  watch.probe([old, restarted])
  expect(watch.onPong(old, old.pings[1]!)).toBeUndefined()
  expect(watch.onPong(restarted, restarted.pings[1]!)).toBeUndefined()
})

test('an upgrade from release 0.1.0 that is undone at once proves nothing', () => {
  const watch = new TwinWatch()
  for (const link of ['', 'upgraded', ''].map(probedLink)) {
    watch.probe([link], link)
    expect(watch.onPong(link, link.pings[0]!)).toBeUndefined()
  }
})

test('two links to one process prove nothing', () => {
  const [watch, links] = [new TwinWatch(), [probedLink('one'), probedLink('one')]]
  for (let round = 0; round < 3; round++) {
    watch.probe(links)
    for (const link of links) expect(watch.onPong(link, link.pings[round]!)).toBeUndefined()
  }
})

function warningsOfFour() {
  let nowMs = 1
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs)
  onTestFinished(() => clock.mockRestore())
  const keys = Array.from({ length: 4 }, () => identity().key)
  const committee = committeeOf(keys, 1)
  const lines: string[] = []
  const warnings = new TwinWarnings({
    ownKey: keys[0]!,
    committee: () => committee,
    peers: () => keys.map((key, i) => ({ id: `main-${i}`, key, address: '', zone: undefined })),
    log: (_, message) => void lines.push(message),
  })
  return { keys, warnings, lines, pass: (durationMs: number) => void (nowMs += durationMs) }
}

test('each replica is warned of by name once a minute, and counted until it stops', () => {
  const { keys, warnings, lines, pass } = warningsOfFour()
  for (let i = 0; i < 100; i++) for (const key of keys.slice(2)) warnings.seen(key, ['10.0.0.1', '10.0.0.2'])
  expect(lines).toEqual([
    expect.stringMatching(/key of main-2, at 10\.0\.0\.1 and 10\.0\.0\.2\..* Stop the process/),
    expect.stringContaining('key of main-3'),
  ])
  expect(warnings.count).toBe(2)
  pass(TWIN_MEMORY_MS + 1)
  warnings.seen(keys[2]!, ['10.0.0.1', '10.0.0.2'])
  expect([lines.length, warnings.count]).toEqual([3, 1])
})

test('a replica believes that it has a twin only when f+1 members have lately said so', () => {
  const { keys, warnings, lines, pass } = warningsOfFour()
  warnings.told(keys[3]!)
  pass(TWIN_MEMORY_MS + 1)
  for (let i = 0; i < 10; i++) for (const key of [keys[1]!, identity().key]) warnings.told(key)
  expect([lines, warnings.count]).toEqual([[], 0])
  for (let i = 0; i < 10; i++) warnings.told(keys[2]!)
  expect(lines).toEqual([expect.stringContaining('this replica, main-0, as main-1, main-2 have seen')])
  expect(warnings.count).toBe(1)
})
