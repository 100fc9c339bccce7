/** HTML in which every interpolated string is text. */
import { printable } from '../config/problems.js'

export class Markup {
  constructor(readonly source: string) {}
}

type Content = Markup | string | number | false | undefined | readonly Content[]

function sourceOf(content: Content): string {
  if (content instanceof Markup) return content.source
  if (content === false || content === undefined) return ''
  if (typeof content === 'object') return content.map(sourceOf).join('')
  return printable(String(content)).replace(/[&<>"']/g, (special) => `&#${special.charCodeAt(0)};`)
}

export function html(pieces: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(pieces.map((piece, index) => piece + sourceOf(contents[index])).join(''))
}

const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 })
const fine = new Intl.NumberFormat('en', { maximumFractionDigits: 1 })

export function figure(value: number | undefined, unit = ''): string {
  if (value === undefined || !Number.isFinite(value)) return '–'
  return (value >= 1e15 ? value.toExponential(1) : (value < 10 ? fine : whole).format(value)) + unit
}

export function shorten(text: string, limit: number): string {
  const characters = [...printable(text)]
  return characters.length > limit ? `${characters.slice(0, limit - 1).join('')}…` : text
}
