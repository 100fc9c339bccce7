/** What `reads` and `writes` may list beside keys. */
import { ByzgroveError } from '../../base/index.js'
import { encodeKey, type Key, type KeyPart, KEYS_END, type Span } from './keys.js'

/** Many keys, made by {@link range} or {@link prefix}. */
export type KeyRange =
  | { readonly selects: 'range'; readonly from: Key | undefined; readonly to: Key | undefined }
  | { readonly selects: 'prefix'; readonly parts: readonly KeyPart[] }

/** A named lock, made by {@link conflictClass}. */
export interface ConflictClass {
  readonly selects: 'class'
  readonly name: string
  readonly parts: readonly KeyPart[]
}

/** One item of `reads` or `writes`. */
export type Declaration = Key | KeyRange | ConflictClass

/** No argument can carry a symbol, so a caller cannot pass a range where a command expects one key. */
const SELECTOR = Symbol.for('byzgrove.selector')

const marked = <T extends KeyRange | ConflictClass>(selector: T): T => ({ ...selector, [SELECTOR]: true })

export const isSelector = (value: unknown): value is KeyRange | ConflictClass =>
  typeof value === 'object' && value !== null && SELECTOR in value

/** The keys from `from` up to but excluding `to`. A bound left out is open, so `range()` is every key. */
export function range(from?: Key, to?: Key): KeyRange {
  return marked({ selects: 'range', from, to })
}

/** The key made of `parts`, and every longer tuple that starts with them. It is not a text prefix. */
export function prefix(...parts: KeyPart[]): KeyRange {
  return marked({ selects: 'prefix', parts })
}

/**
 * Stands for state that is not divided by key. Commands that list it in `reads` run together, and one
 * that lists it in `writes` runs alone. Classes with different `parts` do not conflict.
 */
export function conflictClass(name: string, ...parts: KeyPart[]): ConflictClass {
  return marked({ selects: 'class', name, parts })
}

/** Conflict classes are claimed as points in a namespace above all keys. */
export const CLASSES: Span = { from: '\x04', to: '\x05' }

export function encodeClass({ name, parts }: ConflictClass): string {
  if (typeof name !== 'string') {
    throw new ByzgroveError('invalid-key', 'The name of a conflict class must be a string.')
  }
  return CLASSES.from + encodeKey([name, ...parts])
}

/** The encoded bounds of a `range` or `prefix`. It is empty if `from` is not below `to`. */
export function spanOf(selector: KeyRange): Span {
  if (!isSelector(selector) || (selector.selects !== 'range' && selector.selects !== 'prefix')) {
    throw new ByzgroveError('invalid-key', 'Expected a range of keys. Use range(from, to) or prefix(...).')
  }
  if (selector.selects === 'range') {
    const { from, to } = selector
    return {
      from: from === undefined ? '' : encodeKey(from),
      to: to === undefined ? KEYS_END : encodeKey(to),
    }
  }
  const from = selector.parts.length === 0 ? '' : encodeKey(selector.parts)
  return { from, to: from + KEYS_END }
}
