/**
 * Claims for keys that are found while running. A run that stays inside its claims is valid wherever those came from,
 * so a *guess* needs no trust. A run that goes outside them has *missed*: it changes nothing, and gives the guess for
 * the next *try*.
 *
 * Under contention the keys may be others at every try, as the head of a queue is. So a miss near a key that has been
 * left behind claims what the two have in common, and after enough tries a miss claims every key.
 */
import { compareText, lowerBound } from '../../base/index.js'
import { type Infer, struct, uint } from '../../codec/index.js'
import { LIMITS } from '../limits.js'
import {
  BOUND_BYTES,
  type Claim,
  claimOn,
  claimsBytes,
  claimsCodec,
  covers,
  isClassClaim,
  normalizeClaims,
} from './claims.js'
import { endOfPart, KEYS_END } from './keys.js'
import { CLASSES } from './selectors.js'

export const guessCodec = struct({
  tries: uint,
  /** What earlier tries touched before they had read anything that they missed, and all that has been widened. */
  sure: claimsCodec,
  /** What the last try touched after that. It read missed rows as absent, so these may be wrong. */
  likely: claimsCodec,
})
export type Guess = Infer<typeof guessCodec>

export const NO_GUESS: Guess = { tries: 0, sure: [], likely: [] }

/** A key or range that a run touched, and had not declared. */
export interface Touch extends Claim {
  readonly isSure: boolean
  readonly wasMissed: boolean
}

/** After so many tries, a miss is joined to any neighbour, and not only to one that was left behind. Or it claims all. */
const TRIES = { joinsAny: 3, claimsAll: 16 } as const
/** Keys with different first elements are joined by their common bytes, less these, so that there is room to move on. */
const SLACK_BYTES = 2

export const claimsOfGuess = ({ sure, likely }: Guess): Claim[] => [...sure, ...likely]

const fits = (claims: readonly Claim[]): boolean =>
  claims.length <= LIMITS.guessClaims && claimsBytes(claims) <= LIMITS.guessBytes

/** For a guess from a client. A single key is a byte short of a bound, since a range may have to start just after it. */
export function isWellFormed(guess: Guess): boolean {
  const isKey = (key: string): boolean => key < KEYS_END || (key > CLASSES.from && key < CLASSES.to)
  const isClaim = ({ from, to }: Claim): boolean =>
    to === undefined ? isKey(from) && from.length < BOUND_BYTES : from < to && to <= KEYS_END
  const claims = claimsOfGuess(guess)
  return fits(claims) && claims.every(isClaim)
}

export function nextGuess(guess: Guess, touches: readonly Touch[]): Guess {
  const widen = widening(guess, touches)
  const [sure, likely] = [[...guess.sure], [] as Claim[]]
  for (const touch of touches) {
    ;(touch.isSure ? sure : likely).push(plain(touch))
    const wider = touch.wasMissed && !isClassClaim(touch) && widen(touch)
    if (wider) sure.push(wider)
  }
  const tries = Math.min(guess.tries + 1, 2 * TRIES.claimsAll)
  return fitted({ tries, sure: normalizeClaims(sure), likely: normalizeClaims(likely) })
}

/** Gives what to claim beside a miss, if there is a sign that the next try will want another key in its place. */
function widening(guess: Guess, touches: readonly Touch[]): (miss: Touch) => Claim | undefined {
  if (guess.tries >= TRIES.claimsAll) return ({ write }) => ({ from: '', to: KEYS_END, write })
  const isLeftBehind = leftBehindBy(touches)
  const claimed = claimsOfGuess(guess)
  const scanned = normalizeClaims(touches.filter(({ to }) => to !== undefined).map(plain))
  const siblings = new Neighbours(guess.tries >= TRIES.joinsAny ? claimed : claimed.filter(isLeftBehind))
  const moved = new Neighbours(guess.sure.filter(isLeftBehind))
  return ({ from, write, isSure }) => {
    // It writes a row that its scan found, as a queue's reader does. Next time that may be any other.
    const scan = write ? claimOn(scanned, from) : undefined
    if (scan) return { ...scan, write }
    // It shares whole elements with an earlier claim, as the next line of a statement does.
    const elements = wholeElements(siblings.commonStart(from) ?? '')
    if (elements !== '') return { from: elements, to: elements + KEYS_END, write }
    // Its very first element has moved, as a serial number does. That may claim every partition, so it must be sure.
    const bytes = isSure ? moved.commonStart(from) : undefined
    return bytes === undefined
      ? undefined
      : startingWith(bytes.slice(0, Math.max(1, bytes.length - SLACK_BYTES)), write)
  }
}

const plain = ({ from, to, write }: Claim): Claim => ({ from, to, write })

/** Tells the claims that this run made no use of. */
function leftBehindBy(touches: readonly Touch[]): (claim: Claim) => boolean {
  const starts = touches.flatMap(({ from, wasMissed }) => (wasMissed ? [] : from)).sort(compareText)
  const exact = new Set(touches.map(({ from }) => from))
  return (claim) => {
    const first = starts[lowerBound(starts, claim.from)]
    return !exact.has(claim.from) && (first === undefined || !covers(claim, first))
  }
}

class Neighbours {
  private readonly starts: string[]

  constructor(claims: readonly Claim[]) {
    this.starts = claims.flatMap((claim) => (isClassClaim(claim) ? [] : claim.from)).sort(compareText)
  }

  /** The longest start that `key` shares with another of them, if there is another. */
  commonStart(key: string): string | undefined {
    const place = lowerBound(this.starts, key)
    const others = this.starts.slice(Math.max(0, place - 1), place + 2).filter((other) => other !== key)
    return others.length === 0
      ? undefined
      : key.slice(0, Math.max(...others.map((other) => commonLength(key, other))))
  }
}

function commonLength(a: string, b: string): number {
  let length = 0
  while (length < a.length && a[length] === b[length]) length++
  return length
}

/** The start of an encoded key that is whole elements, up to `most` of them. */
function wholeElements(bound: string, most = Infinity): string {
  const start = bound.slice(0, LIMITS.keyBytes)
  let length = 0
  for (let end = endOfPart(start, 0); end > 0 && most-- > 0; end = endOfPart(start, length)) length = end
  return start.slice(0, length)
}

/** All keys whose encoding starts with these bytes. */
function startingWith(start: string, write: boolean): Claim {
  const stem = start.replace(/\xff+$/, '')
  if (stem === '') return { from: '', to: KEYS_END, write }
  return {
    from: start,
    to: stem.slice(0, -1) + String.fromCharCode(stem.charCodeAt(stem.length - 1) + 1),
    write,
  }
}

/** Too many claims give way to shorter and shorter prefixes. */
function fitted(guess: Guess): Guess {
  for (let elements = 3; elements >= 0 && !fits(claimsOfGuess(guess)); elements--) {
    const coarser = (claim: Claim): Claim => {
      if (isClassClaim(claim)) return claim
      const { from, to = from, write } = claim
      const start = wholeElements(from.slice(0, commonLength(from, to)), elements)
      return start === '' && elements > 0 ? claim : { from: start, to: start + KEYS_END, write }
    }
    guess = { tries: guess.tries, sure: normalizeClaims(claimsOfGuess(guess).map(coarser)), likely: [] }
  }
  return guess
}
