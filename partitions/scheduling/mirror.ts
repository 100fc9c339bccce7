/** A worker's copy of the parts of the state that it has scanned. `MirrorFeed` bounds it and keeps it fresh. */
import { lowerBound, sortedMap } from '../../base/index.js'
import type { StateView } from '../../state/index.js'
import type { Entry } from '../execution/invocation.js'
import { KEYS_END, splitStoredKey, storedKey } from '../routing/keys.js'
import type { FetchMessage, MirrorUpdate, PageMessage } from './messages.js'

/** A body may want only the first few entries of a range, so a scan's pages start small and grow. */
const FIRST_PAGE_ENTRIES = 64
const LAST_PAGE_ENTRIES = 4096
const SPLIT_AT_ENTRIES = 2 * LAST_PAGE_ENTRIES

/** Every entry from `from` up to `to`. */
interface Page {
  readonly from: string
  to: string
  readonly keys: string[]
  readonly values: Uint8Array[]
}

export class Mirror implements StateView {
  private readonly pages = sortedMap<Page>()

  /** `fetch` blocks until the page has come, and applies every update that comes up to then. */
  constructor(private readonly fetch: (request: FetchMessage) => PageMessage) {}

  apply({ reset, changes }: MirrorUpdate): void {
    if (reset) this.pages.clear()
    for (const [key, value] of changes) {
      const page = this.pageOf(key)
      if (page) this.change(page, key, value)
    }
  }

  get(key: string): Uint8Array | undefined {
    const page =
      this.pageOf(key) ?? this.load(key, storedKey(splitStoredKey(key).table, KEYS_END), FIRST_PAGE_ENTRIES)
    const place = lowerBound(page.keys, key)
    return page.keys[place] === key ? page.values[place] : undefined
  }

  *scan(from: string, to: string, reverse = false): Iterable<Entry> {
    for (let limit = FIRST_PAGE_ENTRIES; from < to; limit = Math.min(4 * limit, LAST_PAGE_ENTRIES)) {
      const page = reverse
        ? (this.pageBefore(to) ?? this.load(from, to, limit, true))
        : (this.pageOf(from) ?? this.load(from, to, limit))
      const [first, last] = [lowerBound(page.keys, from), lowerBound(page.keys, to)]
      const start = reverse ? Math.max(first, last - limit) : first
      const end = reverse ? last : Math.min(last, first + limit)
      // Copied, because a fetch made while this scan is paused can bring changes that shift the page.
      const keys = page.keys.slice(start, end)
      const values = page.values.slice(start, end)
      if (reverse) to = start > first ? page.keys[start]! : page.from
      else from = page.keys[end] ?? page.to
      for (let i = 0; i < keys.length; i++) {
        const place = reverse ? keys.length - 1 - i : i
        yield [keys[place]!, values[place]!]
      }
    }
  }

  private pageOf(key: string): Page | undefined {
    const page = this.pages.getPairOrNextLower(key)?.[1]
    return page && key < page.to ? page : undefined
  }

  /** The page that holds what comes just below `key`. */
  private pageBefore(key: string): Page | undefined {
    const page = this.pages.nextLowerPair(key)?.[1]
    return page && key <= page.to ? page : undefined
  }

  /** Pages never overlap, so it asks for no more than lies before the next that is kept. */
  private load(from: string, to: string, limit: number, reverse = false): Page {
    const kept = reverse ? this.pages.nextLowerPair(to)?.[1].to : this.pages.nextHigherKey(from)
    if (kept !== undefined && reverse && kept > from) from = kept
    if (kept !== undefined && !reverse && kept < to) to = kept
    const answer = this.fetch({ kind: 'fetch', from, to, limit, reverse })
    const page = {
      from: answer.from,
      to: answer.to,
      keys: answer.entries.map((entry) => entry[0]),
      values: answer.entries.map((entry) => entry[1]),
    }
    if (answer.keep) this.pages.set(page.from, page)
    return page
  }

  private change(page: Page, key: string, value: Uint8Array | undefined): void {
    const { keys, values } = page
    const place = lowerBound(keys, key)
    if (keys[place] !== key) {
      if (!value) return
      keys.splice(place, 0, key)
      values.splice(place, 0, value)
    } else if (value) values[place] = value
    else {
      keys.splice(place, 1)
      values.splice(place, 1)
    }
    if (keys.length < SPLIT_AT_ENTRIES) return
    const upper = {
      from: keys[LAST_PAGE_ENTRIES]!,
      to: page.to,
      keys: keys.splice(LAST_PAGE_ENTRIES),
      values: values.splice(LAST_PAGE_ENTRIES),
    }
    page.to = upper.from
    this.pages.set(page.to, upper)
  }
}
