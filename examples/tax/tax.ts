import {
  application,
  callOut,
  command,
  effect,
  multicast,
  range,
  type Reduced,
  Refusal,
  type Result,
  table,
} from 'byzgrove'
import { post } from '../post.js'

/** What the national registry has on record for a taxpayer. */
const registry = effect('registry', (taxpayer: string, call) =>
  post<number>(`${process.env.REGISTRY_URL}/income`, taxpayer, call),
)

export interface Finding {
  readonly declared: number
  readonly undeclared: number
}

@application({ name: 'tax', version: 1, effects: [registry] })
export default class Tax {
  /** By region and taxpayer, so that each region's records lie in its own partition. */
  incomes = table<number, [region: string, taxpayer: string]>('incomes')

  @command({ writes: (region, taxpayer) => [[region, taxpayer]] })
  declare(region: string, taxpayer: string, income: number): void {
    this.incomes.set([region, taxpayer], income)
  }

  /** Adds up what a taxpayer has declared in every region, and checks that against the registry. */
  @multicast({
    reads: () => [range()],
    reduce: (parts) => ({
      taxpayer: parts[0]!.taxpayer,
      sum: parts.reduce((sum, part) => sum + part.sum, 0),
    }),
    callsOut: true,
    finish: ({ taxpayer, sum }): Finding => callOut(registry, taxpayer, Tax.prototype.compare, sum),
  })
  audit(taxpayer: string): Reduced<{ taxpayer: string; sum: number }, Finding> {
    let sum = 0
    for (const [[, who], income] of this.incomes.entries()) if (who === taxpayer) sum += income
    return { taxpayer, sum }
  }

  @command({ roles: [] })
  compare(onRecord: Result<number>, declared: number): Finding {
    if (!onRecord.ok) throw new Refusal('registry-unavailable', onRecord.code)
    return { declared, undeclared: onRecord.value - declared }
  }
}
