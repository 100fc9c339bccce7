import {
  application,
  callOut,
  command,
  effect,
  multicast,
  range,
  Refusal,
  type Result,
  table,
} from 'byzgrove'
import { post } from '../post.js'

/** Says of each headline whether it is sound. */
const validator = effect('validator', (headlines: string[], call) =>
  post<boolean[]>(`${process.env.VALIDATOR_URL}/check`, headlines, call),
)

@application({ name: 'news', version: 1, effects: [validator] })
export default class News {
  headlines = table<string>('headlines')

  @command({ writes: (agency, headline) => [[agency, headline]] })
  publish(agency: string, headline: string): void {
    this.headlines.set([agency, headline], headline)
  }

  /** Gathers matching headlines from every agency, and passes on only those that the validator accepts. */
  @multicast({
    reads: () => [range()],
    reduce: (parts) => parts.flat().sort(),
    callsOut: true,
    finish: (found): string[] => callOut(validator, found, News.prototype.keepSound, found),
  })
  search(word: string): string[] {
    return [...this.headlines.entries()].flatMap(([, headline]) => (headline.includes(word) ? headline : []))
  }

  @command({ roles: [] })
  keepSound(verdicts: Result<boolean[]>, found: string[]): string[] {
    if (!verdicts.ok) throw new Refusal('validator-unavailable', verdicts.code)
    return found.filter((_, place) => verdicts.value[place])
  }
}
