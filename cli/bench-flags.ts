/** The flags of `byzgrove bench`. One table serves the help, the parser and `--sweep`. */
import { type Command, InvalidArgumentError, Option } from 'commander'
import type { Settings } from '../bench/settings.js'
import { number, seconds, withTarget, workerCount } from './options.js'

export interface Flag {
  readonly name: string
  readonly setting: keyof Settings
  readonly value: string
  readonly help: string
  readonly parse: (text: string) => unknown
}

const oneOf =
  (...choices: string[]) =>
  (text: string): string => {
    if (choices.includes(text)) return text
    throw new InvalidArgumentError(`Give one of ${choices.join(', ')}.`)
  }
const onOrOff = (text: string): boolean => oneOf('on', 'off')(text) === 'on'
const percent = number(0, 100, false)
const delay = number(0.01, 500, false)

const flag = (
  name: string,
  setting: keyof Settings,
  value: string,
  parse: Flag['parse'],
  help: string,
): Flag => ({
  name,
  setting,
  value,
  parse,
  help,
})

const TREES =
  'single (default), two-level[-auxiliary], three-level[-auxiliary], chain-2 to chain-5, or a YAML file'
const WORKLOADS =
  'key-value (default), ycsb-a to ycsb-f, bank[-discovered|-idempotent], unique-index, duplicates, list, compute, tpc-c, or a module'

export const CLUSTER_FLAGS: readonly Flag[] = [
  flag('tree', 'tree', 'name', String, TREES),
  flag('fanout', 'fanout', 'count', number(1, 63), 'children of each inner group (default: 2)'),
  flag('f', 'f', 'count', number(0, 21), 'faults that each group tolerates (default: 1)'),
  flag('storage', 'storage', 'kind', oneOf('disk', 'memory'), 'disk (default) or memory'),
  flag('workers', 'workers', 'count', workerCount, 'worker threads per replica; 0 runs commands inline'),
  flag('level', 'level', 'number', number(1, 255), 'the protocol level to start at (default: the latest)'),
  flag(
    'dead-backups',
    'deadBackups',
    'count',
    number(0, 21),
    'kill so many in each group before the warm-up',
  ),
]

const WORKLOAD_FLAGS: readonly Flag[] = [
  flag('workload', 'workload', 'name', String, WORKLOADS),
  flag('keys', 'keys', 'count', number(1, 10_000_000), 'keys in all (default: 100000)'),
  flag('distribution', 'distribution', 'kind', oneOf('uniform', 'zipf'), 'uniform or zipf'),
  flag('payload', 'payloadBytes', 'bytes', number(8, 500_000), 'the size of a value (default: 64)'),
  flag('reads', 'readPercent', 'percent', percent, 'the share of reads'),
  flag('multi', 'multiPercent', 'percent', percent, 'the share of multi-partition commands'),
  flag('destinations', 'destinations', 'count', number(2, 64), 'partitions that those reach (default: 2)'),
  flag('model', 'model', 'model', oneOf('a', 'b', 'c'), 'the response model of multicasts (default: c)'),
  flag('fast-reads', 'fastReads', 'on|off', onOrOff, 'whether reads may skip ordering (default: on)'),
  flag('work', 'workMs', 'ms', number(0, 1000, false), 'what a command of `compute` takes (default: 1)'),
]

export const TPC_C_FLAGS: readonly Flag[] = [
  flag('warehouses', 'warehouses', 'count', number(1, 1000), 'for tpc-c (default: two for each partition)'),
  flag(
    'population',
    'populationPercent',
    'percent',
    number(0.1, 100, false),
    "of TPC-C's items and customers (default: 1)",
  ),
]

const LOAD_FLAGS: readonly Flag[] = [
  flag('clients', 'clients', 'count', number(1, 256), 'each has its own connections (default: 8)'),
  flag('in-flight', 'inFlight', 'count', number(1, 4096), 'calls that each keeps open (default: 128)'),
  flag(
    'rate',
    'rate',
    'count',
    number(0.1, 1e6, false),
    'calls per second in all, in place of a closed loop',
  ),
  flag(
    'warm-up',
    'warmUpSeconds',
    'seconds',
    number(0, 3600, false),
    'time before measuring (default: 3, or 30 with --against)',
  ),
  flag('duration', 'durationSeconds', 'seconds', seconds, 'time to measure (default: 10)'),
  flag(
    'kill-primaries',
    'kills',
    'count',
    number(0, 1000),
    'kill so many while measuring, group after group',
  ),
  flag('seed', 'seed', 'number', number(0, 2 ** 32), 'decides the calls (default: 1)'),
]

export const SIMULATED_FLAGS: readonly Flag[] = [
  flag('delay', 'delayMs', 'ms', delay, 'the one-way delay of a link (default: 1)'),
  flag('wide-delay', 'wideDelayMs', 'ms', delay, 'that of links between groups, and to clients'),
]

export const FLAGS: readonly Flag[] = [
  ...CLUSTER_FLAGS,
  ...WORKLOAD_FLAGS,
  ...TPC_C_FLAGS,
  ...LOAD_FLAGS,
  ...SIMULATED_FLAGS,
]

export interface Sweep {
  readonly flag: Flag
  readonly texts: readonly string[]
}

function addSweep(text: string, earlier: readonly Sweep[] = []): Sweep[] {
  const [, name, list] = /^([^=]+)=(.+)$/.exec(text) ?? []
  const flag = FLAGS.find((each) => each.name === name)
  if (!flag) {
    const names = FLAGS.map((each) => each.name).join(', ')
    throw new InvalidArgumentError(
      `Give a flag and its values, as in clients=1,8,64. The flags are ${names}.`,
    )
  }
  if (earlier.some((sweep) => sweep.flag === flag)) throw new InvalidArgumentError(`${name} is swept twice.`)
  const texts = list!.split(',')
  for (const each of texts) flag.parse(each)
  return [...earlier, { flag, texts }]
}

export const optionOf = ({ name, value, help, parse }: Flag): Option =>
  new Option(`--${name} <${value}>`, help).argParser(parse)

export function addBench(program: Command): Command {
  const command = program.command('bench').description('measure a cluster under a workload')
  const add = (heading: string, flags: readonly Flag[]): Command =>
    flags.reduce((each, one) => each.addOption(optionOf(one)), command.optionsGroup(heading))
  add('A cluster to start:', CLUSTER_FLAGS).option('--profile <folder>', "write the replicas' CPU profiles")
  withTarget(add('Or a running one:', []))
  add('Or one in simulated time:', SIMULATED_FLAGS).option('--simulated', 'simulate up to 64 groups')
  add('Workload:', [...WORKLOAD_FLAGS, ...TPC_C_FLAGS]).option(
    '--app <file>',
    'the application that a workload module calls',
  )
  add('Load:', LOAD_FLAGS).option(
    '--sweep <flag=values>',
    'one run for each value; may be repeated',
    addSweep,
  )
  add('Comparing builds:', [])
    .option('--against <path>', 'alternate with runs of another built checkout or installed package')
    .option('--pairs <count>', 'how many runs of each build (default: 5)', number(1, 100))
  add('Suites:', [])
    .addOption(
      new Option('--suite <name>', 'measure against the targets').choices([
        'targets',
        'memory',
        'reads',
        'workers',
        'checkpoints',
        'discovery',
      ]),
    )
    .option('--case <names>', "only these of the suite's cases, with commas between")
    .option('--scale <factor>', "multiply the suite's durations", number(0.01, 100, false))
  return add('Output:', [])
    .option('--json', 'print JSON in place of tables')
    .option('--html <file>', 'write a report that needs no network')
    .option('--svg <folder>', 'write each plot as a file')
    .option('--overwrite', 'replace reports and plots that exist')
}
