import { writeFileSync } from 'node:fs'
import { test } from 'vitest'
import { formatJson } from '../../cli/json.js'
import { decode, toHex } from '../../codec/index.js'
import { Random } from '../../sim/world/index.js'
import { sampleOf } from '../fuzz/samples.js'
import { CODECS } from './codecs.js'
test('gen', () => {
  const out = {}
  for (const [name, codec] of Object.entries(CODECS)) {
    const random = new Random(1),
      by = new Map()
    for (let n = 0; n < 1500; n++) {
      const bytes = sampleOf(codec, random),
        value = decode(codec, bytes),
        k = value.kind ?? value.work?.kind ?? value.change?.kind ?? value.ending?.kind ?? ''
      const score = Math.abs(bytes.length - 250)
      if (!by.has(k) || score < by.get(k).score)
        by.set(k, { score, hex: toHex(bytes), value: formatJson(value) })
    }
    out[name] = [...by].sort().map(([, { hex, value }]) => ({ hex, value }))
    console.log(name, by.size)
  }
  writeFileSync('test/fixtures/format-1/vectors.json', JSON.stringify(out, undefined, 1) + '\n')
})
