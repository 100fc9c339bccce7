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

/** Every entry from where the page starts up to `to`. */
interface Page {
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

  *scan(from: string, to: string): Iterable<Entry> {
    for (let limit = FIRST_PAGE_ENTRIES; from < to; limit = Math.min(4 * limit, LAST_PAGE_ENTRIES)) {
      const page = this.pageOf(from) ?? this.load(from, to, limit)
      // Copied, because a fetch made while this scan is paused can bring changes that shift the page.
      const start = lowerBound(page.keys, from)
      const end = Math.min(lowerBound(page.keys, to), start + limit)
      const keys = page.keys.slice(start, end)
      const values = page.values.slice(start, end)
      from = page.keys[end] ?? page.to
      for (let i = 0; i < keys.length; i++) yield [keys[i]!, values[i]!]
    }
  }

  private pageOf(key: string): Page | undefined {
    const page = this.pages.getPairOrNextLower(key)?.[1]
    return page && key < page.to ? page : undefined
  }

  private load(from: string, to: string, limit: number): Page {
    const next = this.pages.nextHigherKey(from)
    const answer = this.fetch({ kind: 'fetch', from, to: next !== undefined && next < to ? next : to, limit })
    const page = {
      to: answer.to,
      keys: answer.entries.map((entry) => entry[0]),
      values: answer.entries.map((entry) => entry[1]),
    }
    if (answer.keep) this.pages.set(from, page)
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
      to: page.to,
      keys: keys.splice(LAST_PAGE_ENTRIES),
      values: values.splice(LAST_PAGE_ENTRIES),
    }
    page.to = upper.keys[0]!
    this.pages.set(page.to, upper)
  }
}
