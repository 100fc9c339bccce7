/** A replica's memory over ten minutes of full load. */
import type { Result } from '../measure.js'
import { vitalsChart } from '../output/charts.js'
import { highest, sum, type Vitals } from '../usage.js'
import { atMost, withUnit } from './findings.js'
import type { Suite } from './suite.js'

const peakMegabytes = ({ vitals }: Result, name: keyof Vitals = 'residentBytes'): number =>
  highest(vitals.map((each) => each[name])) / 1e6

function quarterMean({ vitals }: Result, quarter: number): number {
  const part = vitals.slice((vitals.length * (quarter - 1)) / 4, (vitals.length * quarter) / 4)
  return sum(part.map(({ residentBytes }) => residentBytes)) / part.length
}

export const memory: Suite = {
  cases: ['memory'],
  async run(trial) {
    const run = (f: number, durationSeconds: number): Promise<Result> =>
      trial.withSite({ f }, (site) => trial.measure(site, `f=${f}`, { durationSeconds }))
    const [alone, result] = [await run(0, 30), await run(1, 600)]
    const common = { case: 'memory', how: 'the resident size of the largest replica, read every second.' }
    const unmapped = `without mapped files: ${withUnit(peakMegabytes(result, 'privateBytes'), 'MB')}`
    const beside = `${unmapped}; f=0, ${alone.settings.durationSeconds} s: ${withUnit(peakMegabytes(alone), 'MB')}`
    const peak = { measured: peakMegabytes(result), unit: 'MB', target: atMost(250), beside }
    trial.find({ ...common, what: `peak over ${result.settings.durationSeconds} s`, ...peak }, [result])
    const growth = {
      measured: quarterMean(result, 4) / quarterMean(result, 2),
      unit: 'times',
      target: atMost(1.05),
    }
    trial.find({ ...common, what: 'last quarter against the second', ...growth }, [result])
    trial.charts.push(
      vitalsChart('resident', 'Memory of the largest replica', 'residentBytes', [result, alone]),
    )
  },
}
