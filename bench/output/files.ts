/** Writes the report and the plots. A file that exists is replaced only when that is asked for. */
import { accessSync, constants, existsSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import type { Report } from './html.js'

export interface Destinations {
  readonly html?: string
  readonly svg?: string
  readonly overwrite?: boolean
}

function prepareFolder(folder: string): void {
  mkdirSync(folder, { recursive: true })
  accessSync(folder, constants.W_OK)
}

/** Fails before the measurement, and not after it. The plots' files will start with `prefix`. */
export function checkDestinations({ html, svg, overwrite }: Destinations, prefix: string): void {
  const taken = html !== undefined && existsSync(html) ? [html] : []
  if (taken[0] !== undefined && statSync(taken[0]).isDirectory()) {
    throw new ByzgroveError('bad-option', `${html} is a folder. Give --html the name of a file.`)
  }
  if (html !== undefined) prepareFolder(dirname(html))
  if (svg !== undefined) {
    prepareFolder(svg)
    const plots = readdirSync(svg).filter((name) => name.startsWith(`${prefix}-`) && name.endsWith('.svg'))
    taken.push(...plots.map((name) => join(svg, name)))
  }
  if (overwrite || taken.length === 0) return
  throw new ByzgroveError('bad-option', `${taken[0]} exists. Pick another place, or give --overwrite.`)
}

/** Gives the paths written. */
export async function writeFiles(
  { html, svg, overwrite }: Destinations,
  prefix: string,
  report: Report,
): Promise<string[]> {
  const files: [path: string, content: string][] = []
  if (html !== undefined) files.push([html, (await import('./html.js')).formatReport(report)])
  if (svg !== undefined) {
    const { drawChart } = await import('./svg.js')
    for (const chart of report.charts)
      files.push([join(svg, `${prefix}-${chart.name}.svg`), `${drawChart(chart)}\n`])
  }
  for (const [path, content] of files) writeFileSync(path, content, { flag: overwrite ? 'w' : 'wx' })
  return files.map(([path]) => path)
}
