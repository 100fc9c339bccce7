/** Edges of the integer encoding and of lengths, and what YAML and JavaScript treat specially. */
const TOKENS = [
  ...[
    '00',
    '01',
    '7f',
    '80',
    'ff',
    '8000',
    'ffff03',
    'ffffffff0f',
    'ffffffffffffff0f',
    'ffffffffffffffff7f',
  ].map((hex) => Buffer.from(hex, 'hex')),
  ...[
    '__proto__',
    'constructor',
    '\n',
    '\n  ',
    ': ',
    '- ',
    '{',
    '[',
    '"',
    '&a ',
    '*a',
    '!!',
    '<<',
    '1e999',
  ].map((text) => Buffer.from(text)),
]

function mutateOnce(bytes, other, random) {
  const at = random.below(bytes.length + 1)
  const span = random.pick([1, 1, 2, 4, 16, 64])
  const from = random.below(other.length)
  const [removed, inserted] = random.pick([
    () => [1, [bytes[at] ^ (1 << random.below(8))]],
    () => [1, [bytes[at] + random.pick([-1, 1])]],
    () => [1, [random.below(32)]],
    () => [1, random.bytes(1)],
    () => [0, random.bytes(span)],
    () => [span, []],
    () => [bytes.length, []],
    () => [random.below(2), random.pick(TOKENS)],
    () => [0, bytes.subarray(at, at + span)],
    () => [0, Buffer.alloc(100 * span, bytes.subarray(at, at + span).toString('hex') || '00', 'hex')],
    () => [random.pick([0, span]), other.subarray(from, from + span)],
    () => [bytes.length, other.subarray(from)],
  ])()
  return Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + removed)])
}

/** A few small changes to `bytes`, some of which borrow from `other`. */
export function mutate(bytes, other, random) {
  for (let left = random.pick([1, 1, 1, 2, 4]); left > 0; left--) {
    bytes = mutateOnce(Buffer.from(bytes), other, random)
  }
  return bytes
}
