import { decodeValue } from '../../codec/index.js'
import { refusal } from '../../response-models/index.js'
import type { Random, World } from '../world/index.js'

/** An outside service that mostly echoes, but may also fail, dawdle, or tell each replica something else. */
export function moodyService(world: World, random: Random): World['outside'] {
  return (host, { effect, input }, done) => {
    const mood = (decodeValue(input) as number) % 8
    const delayMs = mood === 0 ? effect.timeoutMs * (0.9 + 0.2 * random.next()) : 20 * random.next()
    const outcome = mood === 1 ? refusal(`for-${host.id}`, '') : { kind: 'value' as const, value: input }
    world.timeline.after(delayMs, () => done(random.chance(0.2) ? 'the service is down' : outcome))
    return () => {}
  }
}
