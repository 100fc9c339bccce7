/** The report: one file, with its plots drawn in. */
import type { Chart } from './charts.js'
import { drawChart } from './svg.js'
import type { Table } from './tables.js'

export interface Report {
  /** The command that made it. */
  readonly command: string
  readonly trouble: readonly string[]
  readonly tables: readonly Table[]
  readonly charts: readonly Chart[]
}

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1000px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 0.5rem; font-size: 1.15rem }
code { overflow-wrap: anywhere }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid #ddd; text-align: left }
.number { text-align: right }
.bad { color: #b00020; font-weight: 600 }
ul { color: #555; font-size: 0.87rem; padding-left: 1.2rem }
figure { margin: 2rem 0 }
svg { max-width: 100%; height: auto }`

const escaped = (text: string): string => text.replace(/[&<>"']/g, (each) => `&#${each.charCodeAt(0)};`)

function sectionOf({ title, rows, notes }: Table): string {
  const isNumeric = rows[0]!.map((_, column) => rows.slice(1).every((row) => /^[\d,.-]*$/.test(row[column]!)))
  const lines = rows.map((row, place) => {
    const tag = place === 0 ? 'th' : 'td'
    const cells = row.map((cell, column) => {
      const kind = isNumeric[column]
        ? ' class="number"'
        : ['missed', 'violated'].includes(cell)
          ? ' class="bad"'
          : ''
      return `<${tag}${kind}>${escaped(cell)}</${tag}>`
    })
    return `<tr>${cells.join('')}</tr>`
  })
  const list = notes.map((note) => `<li>${escaped(note)}</li>`).join('\n')
  return `<h2>${escaped(title)}</h2>\n<div class="scroll"><table>\n${lines.join('\n')}\n</table></div>\n<ul>${list}</ul>`
}

export function formatReport({ command, trouble, tables, charts }: Report): string {
  const [first, ...others] = tables.map(sectionOf)
  const figures = charts.map(
    (chart) => `<figure role="img" aria-label="${escaped(chart.title)}">${drawChart(chart)}</figure>`,
  )
  return [
    '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
    `<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">`,
    '<meta name="viewport" content="width=device-width, initial-scale=1">',
    `<title>Byzgrove benchmark</title>\n<style>${STYLE}</style>`,
    `<h1>Byzgrove benchmark</h1>\n<p><code>${escaped(command)}</code></p>`,
    ...trouble.map((text) => `<p class="bad">${escaped(text)}</p>`),
    ...[first ?? '', ...figures, ...others],
    '</html>\n',
  ].join('\n')
}
