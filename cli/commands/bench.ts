import { resultTables, type Run, runAll, type Settings, settingsOf, troubleOf } from '../../bench/index.js'
import { FLAGS, optionOf, type Sweep } from '../bench-flags.js'
import { complain, formatTable, print, tell } from '../output.js'

export async function bench(
  options: Record<string, unknown> & {
    sweep?: Sweep[]
    profile?: string
    json?: boolean
    simulated?: boolean
  },
): Promise<void> {
  const given = FLAGS.map((flag) => [flag.setting, options[optionOf(flag).attributeName()]] as const)
  const base = Object.fromEntries(given.filter(([, value]) => value !== undefined)) as Partial<Settings>
  let points = [{ labels: [] as string[], given: base }]
  for (const { flag, texts } of options.sweep ?? []) {
    points = points.flatMap(({ labels, given }) =>
      texts.map((text) => ({
        labels: [...labels, `${flag.name}=${text}`],
        given: { ...given, [flag.setting]: flag.parse(text) },
      })),
    )
  }
  const runs = points.map(({ labels, given }): Run => {
    const settings = settingsOf(given, options.simulated)
    return { label: labels.join(' ') || settings.workload, settings }
  })
  const results = await runAll(runs, { ...options, progress: tell })
  if (options.json) print(JSON.stringify({ results }))
  else for (const { rows, notes } of resultTables(results)) print([formatTable(rows), ...notes].join('\n'))
  for (const text of results.flatMap(troubleOf)) complain('error', text)
}
