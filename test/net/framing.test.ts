import fc from 'fast-check'
import { expect, test } from 'vitest'
import { FrameQueue, FrameReader } from '../../net/framing.js'
import { Streams } from '../../net/streams.js'

test('messages come out as they went in, wherever the stream is cut', () => {
  const messages = fc.array(fc.uint8Array({ maxLength: 300, size: 'max' }))
  const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 })
  const roundTrip = fc.property(messages, cuts, (sent, sizes) => {
    const queue = new FrameQueue()
    const received = []
    const reader = new FrameReader(4, 300, (frame) => received.push(new Uint8Array(frame)))
    for (const message of sent) queue.add(message)
    for (let i = 0; queue.bytes > 0; i++) {
      const piece = Buffer.alloc(Math.min(queue.bytes, sizes[i % sizes.length]))
      queue.take(piece, 0, piece.length)
      reader.push(piece, 0, piece.length)
    }
    expect(received).toEqual(sent)
    expect(reader.heldBytes).toBe(0)
  })
  fc.assert(roundTrip)
})

test('no yamux frames make a link throw, hold more than arrived, or owe many pongs (failure 21)', () => {
  const length = fc.oneof(fc.nat(30), fc.constant(2 ** 32 - 1))
  const small = fc.uint8Array({ max: 2, maxLength: 30 })
  const frames = fc.array(fc.tuple(fc.nat(3), fc.constantFrom(0, 0, 1, 2, 4), fc.nat(3), length, small))
  const bounded = fc.property(frames, (all) => {
    const streams = new Streams(1, 3, () => {})
    let arrived = 0
    for (const [type, flags, id, length, body] of all) {
      const bytes = Buffer.concat([Buffer.of(0, type, 0, flags, 0, 0, 0, id, 0, 0, 0, 0), body])
      bytes.writeUInt32BE(length, 8)
      arrived += bytes.length
      if (streams.read(bytes, bytes.length) !== undefined) break
    }
    expect(streams.partialBytes).toBeLessThanOrEqual(4 * arrived)
    expect(streams.write(Buffer.alloc(1000))).toBeLessThanOrEqual(3 * 12)
  })
  fc.assert(bounded, { numRuns: 2000 })
})
