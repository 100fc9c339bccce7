/** The values under a command's claims, as they travel to where a cross-partition body runs. */
import { appended, compareText, lowerBound } from '../../base/index.js'
import type { StateView } from '../../state/index.js'
import type { Application } from '../authoring/application.js'
import { entryBytes } from '../limits.js'
import { type Claim, claimOn, isClassClaim } from '../routing/claims.js'
import { KEYS_END } from '../routing/keys.js'
import type { Entry } from './invocation.js'

const WHOLE_TABLE: readonly Claim[] = [{ from: '', to: KEYS_END, write: false }]

/** Everything stored under the claims, sorted by stored key, or `undefined` if it is over `limitBytes`. */
export function collectDeclared(
  application: Application,
  state: StateView,
  claims: readonly Claim[],
  limitBytes: number,
): [string, Uint8Array][] | undefined {
  let entries: [string, Uint8Array][] | undefined
  let totalBytes = 0
  const fits = (key: string, value: Uint8Array): boolean => {
    entries = appended(entries, [key, value])
    return (totalBytes += entryBytes(key, value)) <= limitBytes
  }
  for (const table of application.tables.values()) {
    if (table.class !== undefined && !claimOn(claims, table.class)) continue
    for (const claim of table.class === undefined ? claims : WHOLE_TABLE) {
      if (isClassClaim(claim)) break
      const from = table.prefix + claim.from
      if (claim.to === undefined) {
        const value = state.get(from)
        if (value && !fits(from, value)) return undefined
      } else {
        for (const [key, value] of state.scan(from, table.prefix + claim.to)) {
          if (!fits(key, value)) return undefined
        }
      }
    }
  }
  return entries ?? []
}

/** A state that holds the given entries and nothing else. They may come in any order. */
export class DeclaredView implements StateView {
  private readonly values: Map<string, Uint8Array>
  private sortedKeys: string[] | undefined

  constructor(entries: readonly Entry[]) {
    this.values = new Map(entries)
  }

  get(key: string): Uint8Array | undefined {
    return this.values.get(key)
  }

  *scan(from: string, to: string): Iterable<Entry> {
    const keys = (this.sortedKeys ??= [...this.values.keys()].sort(compareText))
    for (let place = lowerBound(keys, from); place < keys.length && keys[place]! < to; place++) {
      yield [keys[place]!, this.values.get(keys[place]!)!]
    }
  }
}
