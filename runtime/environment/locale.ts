/**
 * This thread's default locale. Node reads its own once, as it starts, so everything that would use it is wrapped to
 * name the cluster's instead: when no locale is asked for, and when none that is asked for is supported.
 */
import { DEFAULT_BODY_TUNING } from '../../config/body-tuning.js'
import { applyPatches, type Patch } from './patches.js'

type Method = (this: unknown, ...args: unknown[]) => unknown
/** A constructor of `Intl` that takes locales. Each supports its own set of them. */
type Service = Method & { supportedLocalesOf(locales: string): string[]; prototype: object }

const MAX_REMEMBERED = 256

let locale: string | undefined
let patches: Patch[] | undefined
let unwrap: (() => void) | undefined

/** Gives the `locales` to pass on. A string stays a string, since only then does the engine reuse its formatters. */
function chooser(service: Service): (requested: unknown) => unknown {
  const known = new Map<string, boolean>()
  const supports = (tag: string): boolean => {
    if (known.size >= MAX_REMEMBERED) known.clear()
    if (!known.has(tag)) known.set(tag, service.supportedLocalesOf(tag).length > 0)
    return known.get(tag)!
  }
  return (requested) => {
    if (locale === undefined || (typeof requested === 'string' && supports(requested))) return requested
    const fallback = supports(locale) ? locale : DEFAULT_BODY_TUNING.locale
    if (requested === undefined || typeof requested === 'string') return fallback
    return [...Intl.getCanonicalLocales(requested as string[]), fallback]
  }
}

/** Changing case has no fallback: it takes the first locale that is asked for, or else the default. */
const chooseForCase = (requested: unknown): unknown =>
  Intl.getCanonicalLocales(requested as string[])[0] ?? locale

const replacing = (owner: object, key: string, value: unknown): Patch => ({
  owner,
  key,
  descriptor: { ...Reflect.getOwnPropertyDescriptor(owner, key), value },
})

function wrapping(owner: object, key: string, wrap: (original: Method) => Method): Patch {
  const original = Reflect.get(owner, key) as Method
  const { name, length } = Object.getOwnPropertyDescriptors(original)
  return replacing(owner, key, Object.defineProperties(wrap(original), { name: name!, length: length! }))
}

function wrapService(name: string, service: Service): Patch[] {
  const choose = chooser(service)
  const wrapper: Service = new Proxy(service, {
    apply: (_, self, [requested, options]: unknown[]) => service.call(self, choose(requested), options),
    construct: (_, [requested, options]: unknown[], target) =>
      Reflect.construct(
        service,
        [choose(requested), options],
        target === wrapper ? service : target,
      ) as object,
  })
  return [replacing(Intl, name, wrapper), replacing(service.prototype, 'constructor', wrapper)]
}

const wrapMethod = (owner: object, key: string, choose: (requested: unknown) => unknown): Patch =>
  wrapping(
    owner,
    key,
    (original) =>
      function (requested, options) {
        return original.call(this, choose(requested), options)
      },
  )

/** The text of a date ends with the name of its zone, in the default locale. */
function wrapZoneName(key: 'toString' | 'toTimeString'): Patch {
  let kept: { for: string; format: Intl.DateTimeFormat } | undefined
  return wrapping(
    Date.prototype,
    key,
    (original) =>
      function () {
        const text = original.call(this) as string
        const start = text.indexOf(' (')
        if (locale === undefined || start < 0) return text
        const wanted = `${locale} ${process.env.TZ}`
        if (kept?.for !== wanted)
          kept = { for: wanted, format: new Intl.DateTimeFormat(locale, { timeZoneName: 'long' }) }
        const parts = kept.format.formatToParts(Date.prototype.getTime.call(this))
        return `${text.slice(0, start)} (${parts.find(({ type }) => type === 'timeZoneName')!.value})`
      },
  )
}

function makePatches(): Patch[] {
  const members = Intl as unknown as Record<string, Service>
  const services = Object.getOwnPropertyNames(Intl).filter((name) => 'supportedLocalesOf' in members[name]!)
  const [forText, forNumbers, forDates] = ['Collator', 'NumberFormat', 'DateTimeFormat'].map((name) =>
    chooser(members[name]!),
  )
  return [
    ...services.flatMap((name) => wrapService(name, members[name]!)),
    wrapping(
      String.prototype,
      'localeCompare',
      (original) =>
        function (other, requested, options) {
          return original.call(this, other, forText!(requested), options)
        },
    ),
    ...['toLocaleLowerCase', 'toLocaleUpperCase'].map((key) =>
      wrapMethod(String.prototype, key, chooseForCase),
    ),
    // An array's `toLocaleString` calls those of its elements.
    ...[Number.prototype, BigInt.prototype].map((owner) => wrapMethod(owner, 'toLocaleString', forNumbers!)),
    ...['toLocaleString', 'toLocaleDateString', 'toLocaleTimeString'].map((key) =>
      wrapMethod(Date.prototype, key, forDates!),
    ),
    wrapZoneName('toString'),
    wrapZoneName('toTimeString'),
  ]
}

/** Absent restores the host's, and the engine's own functions. Says whether the locale has changed. */
export function setLocale(wanted: string | undefined): boolean {
  if (wanted === locale) return false
  locale = wanted
  if (wanted !== undefined) unwrap ??= applyPatches((patches ??= makePatches()))
  else {
    unwrap?.()
    unwrap = undefined
  }
  return true
}
