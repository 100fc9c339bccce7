/** The rules of a channel, on its two ends alone: the group hub sends, and the group east receives. */
import { describe, expect, test } from 'vitest'
import type { Submission } from '../../bft/index.js'
import {
  ackStatement,
  type Item,
  parcelHeaderCodec,
  parcelStatement,
  Pipeline,
  ready,
} from '../../byzcast/index.js'
import { decode, encode } from '../../codec/index.js'
import { digestOf, type Keyring } from '../../crypto/index.js'
import { Channels } from '../../machine/channels.js'
import { ChannelReceiver } from '../../replica/channels/receiver.js'
import { entryCodec, type EntryOf } from '../../wire/index.js'
import { committeeOf } from '../crypto/committees.js'
import { MapState } from '../partitions/harness.js'

const signatureOf = (key: string, statement: Uint8Array): Uint8Array => {
  const digest = digestOf(Buffer.concat([Buffer.from(key), statement]))
  return Buffer.concat([digest, digest])
}
const keyring = {
  verify: (key, statement, signature) => Buffer.from(signatureOf(key, statement)).equals(signature),
} as Keyring

const membersOf = (group: string, epoch = 0) =>
  committeeOf(
    [0, 1, 2, 3].map((place) => `${group}-${place}`),
    1,
    { group, epoch },
  )
const [HUB, EAST] = [membersOf('hub'), membersOf('east')]

const item = (id: number): Item => ({ kind: 'abandon', id })
const emptyParcel = (number: number, to = 'east', ack = 0) => encode(parcelHeaderCodec, { to, number, ack })

const signParcel = (signer: number, number: number, parcel: Uint8Array, senders = HUB) =>
  signatureOf(senders.keys[signer], parcelStatement(senders, number, digestOf(parcel)))

function certified(number: number, parcel: Uint8Array, senders = HUB): EntryOf<'parcel'> {
  const signatures = [0, 1].map((signer) => ({
    signer,
    signature: signParcel(signer, number, parcel, senders),
  }))
  return { kind: 'parcel', from: senders.group, epoch: senders.epoch, parcel, signatures }
}

/** One group's replicated end of its only channel. */
function endOf(own: typeof HUB, neighbour: typeof HUB, { state = new MapState(), parcelBytes = 1000 } = {}) {
  const directory = {
    all: [own, neighbour],
    neighbour: (name) => (name === neighbour.group ? neighbour : undefined),
  }
  const pipeline = new Pipeline({ position: 1 })
  const channels = new Channels(own.group, directory as never, pipeline, keyring, state, parcelBytes)
  const channel = channels.byNeighbour.get(neighbour.group)!
  return {
    channels,
    channel,
    pipeline,
    open: (entry: EntryOf<'parcel'>, checked = false) => [...channels.open(entry, checked)],
    /** Sends these items in one batch. */
    send(...ids: number[]) {
      for (const id of ids) channels.send(neighbour.group, ready(item(id)))
      channels.seal()
    },
    parcel: (number: number) => certified(number, channel.unacknowledged.get(number)!, own),
  }
}

describe('in the log', () => {
  test('a parcel that is ordered again gives nothing', () => {
    const [hub, east] = [endOf(HUB, EAST), endOf(EAST, HUB)]
    hub.send(7)
    expect([east.open(hub.parcel(1)), east.open(hub.parcel(1))]).toEqual([[item(7)], []])
  })

  test('a parcel for a sibling is not taken', () => {
    const east = endOf(EAST, HUB)
    east.open(certified(1, emptyParcel(1, 'west')))
    expect(east.channel.received).toBe(0)
  })

  test('signatures do not hold for other items', () => {
    const [hub, liar, east] = [endOf(HUB, EAST), endOf(HUB, EAST), endOf(EAST, HUB)]
    hub.send(7)
    liar.send(8)
    expect(east.open({ ...hub.parcel(1), parcel: liar.parcel(1).parcel })).toEqual([])
  })

  test('a parcel that was checked under the former members is not taken', () => {
    const [hub, east] = [endOf(HUB, EAST), endOf(EAST, membersOf('hub', 1))]
    hub.send(7)
    expect(east.open(hub.parcel(1), true)).toEqual([])
  })

  test('a large batch is split into parcels, which keep its items in order', () => {
    const [hub, east] = [endOf(HUB, EAST, { parcelBytes: 4 }), endOf(EAST, HUB)]
    hub.send(1, 2, 3, 4, 5)
    expect(hub.channel.sealed).toBe(3)
    expect([1, 2, 3].flatMap((number) => east.open(hub.parcel(number)))).toEqual([1, 2, 3, 4, 5].map(item))
  })

  test('an item does not pass one that waits for its result', () => {
    const [hub, east] = [endOf(HUB, EAST), endOf(EAST, HUB)]
    const job = { done: false, value: undefined }
    hub.channels.send('east', { job, get: () => item(1) })
    hub.send(2)
    job.done = true
    hub.pipeline.advance()
    expect(east.open(hub.parcel(1))).toEqual([item(1), item(2)])
  })

  test('a parcel is kept until one from the neighbour acknowledges it', () => {
    const [hub, east] = [endOf(HUB, EAST), endOf(EAST, HUB)]
    for (const id of [1, 2]) hub.send(id)
    east.open(hub.parcel(1))
    east.send(3)
    hub.open(east.parcel(1))
    expect([...hub.channel.unacknowledged.keys()]).toEqual([2])
  })

  test('an acknowledgement counts only for parcels that have been sealed', () => {
    const hub = endOf(HUB, EAST)
    hub.send(1)
    hub.open(certified(1, emptyParcel(1, 'hub', 5), EAST))
    expect(hub.channel.acknowledged).toBe(1)
  })

  test('a checkpoint holds the counts, and just the parcels that are unacknowledged', () => {
    const state = new MapState()
    const hub = endOf(HUB, EAST, { state })
    for (const id of [1, 2]) hub.send(id)
    hub.channels.save(state)
    hub.send(3)
    hub.open(certified(1, emptyParcel(1, 'hub', 1), EAST))
    hub.channels.save(state)
    const { channel } = endOf(HUB, EAST, { state })
    expect(channel).toMatchObject({ received: 1, sealed: 3, acknowledged: 1 })
    const listed = (parcels: Map<number, Uint8Array>) =>
      [...parcels].map(([number, parcel]) => [number, ...parcel])
    expect(listed(channel.unacknowledged)).toEqual(listed(hub.channel.unacknowledged))
  })
})

/** A member of east, which gathers the hub's signatures. What it submits counts as checked. */
function gathering() {
  const submitted: Submission[] = []
  const consensus = {
    hasRoomFor: () => true,
    forwardSoon() {},
    submit: (submission) => submitted.push(submission),
  }
  const context = { group: 'east', keyring, ticks: 1 }
  const receiver = new ChannelReceiver(context as never, endOf(EAST, HUB).channel, HUB, consensus as never)
  return {
    receiver,
    entries: () => submitted.map(({ bytes }) => decode(entryCodec, bytes)),
    /** `signer` is whose key really signs. */
    parcelFrom: (sender: number, number: number, parcel = emptyParcel(number), signer = sender) =>
      receiver.onParcel(sender, {
        kind: 'parcel',
        epoch: 0,
        parcel,
        signature: signParcel(signer, number, parcel),
      }),
    ackFrom(sender: number, upTo: number, to = 'east', signer = sender) {
      const signature = signatureOf(HUB.keys[signer], ackStatement(HUB, to, upTo))
      receiver.onAck(sender, { kind: 'ack', epoch: 0, primary: 0, upTo, signature })
    },
  }
}

describe('before the log', () => {
  test('a parcel is submitted once f + 1 members have sent the same', () => {
    const { parcelFrom, entries } = gathering()
    parcelFrom(0, 1, emptyParcel(1, 'east', 9))
    parcelFrom(1, 1)
    parcelFrom(1, 1)
    expect(entries()).toEqual([])
    parcelFrom(2, 1)
    expect(entries()).toMatchObject([{ kind: 'parcel', signatures: [{ signer: 1 }, { signer: 2 }] }])
  })

  test('a copy of a parcel with a bad signature does not count', () => {
    const { parcelFrom, entries } = gathering()
    parcelFrom(0, 1)
    parcelFrom(1, 1, emptyParcel(1), 0)
    expect(entries()).toEqual([])
  })

  test('nothing is kept of a parcel that is far ahead', () => {
    const { parcelFrom, entries } = gathering()
    for (const sender of [0, 1]) parcelFrom(sender, 1000)
    for (let number = 1; number < 1000; number++) for (const sender of [0, 1]) parcelFrom(sender, number)
    expect(entries().length).toBeGreaterThan(0)
    expect(entries().length).toBeLessThan(999)
  })

  test('a parcel that has had no effect is submitted again', () => {
    const { receiver, parcelFrom, entries } = gathering()
    for (const sender of [0, 1]) parcelFrom(sender, 1)
    for (let tick = 0; tick < 5; tick++) receiver.tick()
    expect(entries().length).toBe(2)
  })

  test('an acknowledgement counts only with the signature of its sender, and for this group', () => {
    const { ackFrom, entries } = gathering()
    ackFrom(0, 5)
    ackFrom(1, 5, 'east', 0)
    ackFrom(2, 5, 'west')
    expect(entries()).toEqual([])
    ackFrom(3, 5)
    expect(entries()).toMatchObject([{ kind: 'ack', acks: [{ signer: 0 }, { signer: 3 }] }])
  })
})
