/** Valid encodings for any codec, found by letting it read from a source that makes up its answers. */
import { encode, unlessMalformed } from '../../codec/index.js'
import { Random } from '../../sim/world/random.js'

/** More than the variants of any union. */
const TAGS = 24
const WORDS = ['', 'east', '__proto__', 'é€😀']

function inventingReader(random, nextTag) {
  const count = (limit) => Math.min(limit, random.below(4))
  const raw = (length) => Buffer.from(random.bytes(length))
  return {
    count,
    raw,
    copy: raw,
    accept: () => false,
    byte: nextTag,
    uint: () => random.pick([0, 0, 1, 1, 2, 3, 300, 2 ** 32, Number.MAX_SAFE_INTEGER]),
    float: () => random.next(),
    bytes: (limit) => raw(count(limit)),
    binary: (limit) => raw(count(limit)).toString('latin1'),
    utf8: (limit) => random.pick(WORDS.filter((word) => Buffer.byteLength(word) <= limit)),
  }
}

/** Only a tag can be refused. The reading is then retraced with a lower one in its place. */
export function sampleOf(codec, random) {
  const seed = random.below(2 ** 32)
  const tags = []
  for (;;) {
    let asked = 0
    const reader = inventingReader(new Random(seed), () => (tags[asked++] ??= random.below(TAGS)))
    const encoded = unlessMalformed(() => encode(codec, codec.read(reader)))
    if (encoded) return encoded
    if (!(tags.at(-1) > 0)) throw new Error('The codec refuses what the sampler makes up.')
    tags.push(random.below(tags.pop()))
  }
}

export const several = (random, make) => Array.from({ length: random.between(1, 6) }, make)

/** An application value, of any type that can be encoded. */
export function sampleValue(random, depth = 0) {
  const leaves = [undefined, null, true, 0, -7, -0, 0.5, NaN, 2n ** 70n, -1n, '\ud800', ...WORDS]
  if (depth > 2 || random.chance(0.4)) return random.pick([...leaves, new Date(5), random.bytes(3)])
  const items = several(random, () => sampleValue(random, depth + 1))
  const pairs = items.map((item) => [random.pick([...WORDS, '1', '0']), item])
  return random.pick([items, new Set(items), new Map(pairs), Object.fromEntries(pairs)])
}
