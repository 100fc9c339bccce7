/**
 * The tuning that bodies run under: their step limit, time zone and locale. Unlike the rest, each may be absent.
 * A cluster file then has no opinion, and settings have no limit, or leave the matter to each host.
 */
import type { Tuning } from './cluster.js'
import { quote } from './problems.js'

export const BODY_TUNING_NAMES = ['maxSteps', 'timeZone', 'locale'] as const
export type BodyTuningName = (typeof BODY_TUNING_NAMES)[number]
export type BodyTuning = Pick<Tuning, BodyTuningName>

/** What a new cluster starts with, unless its file says otherwise. */
export const DEFAULT_BODY_TUNING: Required<BodyTuning> = {
  maxSteps: 4_000_000_000,
  timeZone: 'UTC',
  locale: 'en-US',
}

export const STEPS_RANGE = [1000, 1e15] as const
export const MAX_NAME_CHARACTERS = 64
/** Offsets such as +09:00 are left out, since only some versions of Node take them. */
export const TIME_ZONE_SYNTAX = /^[A-Za-z][A-Za-z0-9_+-]*(\/[A-Za-z0-9_+-]+){0,2}$/
export const LOCALE_SYNTAX = /^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8})*$/

/** Each finishes the sentence "It must be ...". */
export const A_TIME_ZONE = 'the IANA name of a time zone, such as UTC or Asia/Tokyo'
export const A_LOCALE = 'a BCP 47 language tag, such as en-US or de-DE'

/** `tuning` with only these of the three. One that is absent gets no key, so that spreading it erases nothing. */
export function withBodyTuning(tuning: Tuning, { maxSteps, timeZone, locale }: BodyTuning): Tuning {
  const members = Object.entries({ ...tuning, maxSteps, timeZone, locale })
  return Object.fromEntries(members.filter(([, value]) => value !== undefined)) as unknown as Tuning
}

/** `tuning`, with those of the three that it lacks taken from `others`. */
export function fillBodyTuning(tuning: Tuning, others: BodyTuning): Tuning {
  const { maxSteps = others.maxSteps, timeZone = others.timeZone, locale = others.locale } = tuning
  return withBodyTuning(tuning, { maxSteps, timeZone, locale })
}

/** Replicas judge a change by this, so it looks only at the form. What a Node knows differs between hosts. */
export function faultOfBodyTuning({ maxSteps, timeZone, locale }: BodyTuning): string | undefined {
  const [least, most] = STEPS_RANGE
  const isMalformed = (name: string | undefined, syntax: RegExp): boolean =>
    name !== undefined && (name.length > MAX_NAME_CHARACTERS || !syntax.test(name))
  if (maxSteps !== undefined && (maxSteps < least || maxSteps > most))
    return `maxSteps must be from ${least} to ${most}.`
  if (isMalformed(timeZone, TIME_ZONE_SYNTAX)) return `timeZone must be ${A_TIME_ZONE}.`
  return isMalformed(locale, LOCALE_SYNTAX) ? `locale must be ${A_LOCALE}.` : undefined
}

/** What this Node calls a time zone, if it has it. The default is not looked up, since `Intl` is slow to start. */
export function timeZoneOnHost(timeZone: string): string | undefined {
  if (timeZone === DEFAULT_BODY_TUNING.timeZone) return timeZone
  return unlessOutOfRange(() => new Intl.DateTimeFormat('en', { timeZone }).resolvedOptions().timeZone)
}

export const hostHasLocale = (locale: string): boolean =>
  locale === DEFAULT_BODY_TUNING.locale ||
  unlessOutOfRange(() => Intl.DateTimeFormat.supportedLocalesOf(locale).length > 0) === true

/** Names the time zone or locale that this Node lacks, if it lacks one. Nothing replicated may ask this. */
export function lackOfHost({ timeZone, locale }: BodyTuning): string | undefined {
  if (timeZone !== undefined && timeZoneOnHost(timeZone) === undefined)
    return `Node ${process.version} knows no time zone ${quote(timeZone)}.`
  if (locale !== undefined && !hostHasLocale(locale))
    return `Node ${process.version} knows no locale ${quote(locale)}.`
  return undefined
}

function unlessOutOfRange<T>(ask: () => T): T | undefined {
  try {
    return ask()
  } catch (error) {
    if (error instanceof RangeError) return undefined
    throw error
  }
}
