import { figure, html, type Markup } from './markup.js'
import { HISTORY_MS, type Point, type Rates } from './snapshot.js'

const [LEFT, RIGHT, TOP, BOTTOM] = [44, 396, 8, 96]

/** The least of 1, 2, 5, 10, 20 and so on that holds the value. */
function ceilingOf(value: number): number {
  const unit = 10 ** Math.floor(Math.log10(Math.max(1, value)))
  return unit * ([1, 2, 5].find((step) => unit * step >= value) ?? 10)
}

/** The line breaks where there is no figure, so that an outage does not look like a slope. */
export function drawChart(history: readonly Point[], rate: keyof Rates, label: string): Markup {
  const nowMs = history.at(-1)?.timeMs ?? 0
  const ceiling = ceilingOf(Math.max(0, ...history.map((point) => point[rate] ?? 0)))
  const steps = history.map((point, index) => {
    const value = point[rate]
    if (value === undefined) return ''
    const x = RIGHT - ((RIGHT - LEFT) * (nowMs - point.timeMs)) / HISTORY_MS
    const y = BOTTOM - ((BOTTOM - TOP) * value) / ceiling
    return `${history[index - 1]?.[rate] === undefined ? 'M' : 'L'}${x.toFixed(1)} ${y.toFixed(1)}h0`
  })
  const rules = [0, 0.5, 1].map((share) => {
    const y = BOTTOM - (BOTTOM - TOP) * share
    return html`<path class="rule" d="M${LEFT} ${y}H${RIGHT}" />
      <text x="${LEFT - 8}" y="${y + 4}" text-anchor="end">${figure(ceiling * share)}</text>`
  })
  return html`<svg class="chart" viewBox="0 0 400 116" role="img" aria-label="${label}">
    ${rules}
    <path class="line" d="${steps.join('')}" />
    <text x="${LEFT}" y="113">${HISTORY_MS / 60_000} minutes ago</text>
    <text x="${RIGHT}" y="113" text-anchor="end">now</text>
  </svg>`
}
