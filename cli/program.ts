/** Every command and flag. The work is done in `commands/`. */
import { Command, Option } from 'commander'
import { manifest } from '../runtime/package.js'
import { addBench } from './bench-flags.js'
import { addCopying, addMembers } from './operator-flags.js'
import { ACCEPT_CODE, lazily, number, seconds, withTarget, workerCount } from './options.js'

export function createProgram(): Command {
  const program = new Command('byzgrove')
    .description('Byzantine-tolerant partitioned state machine replication')
    .version(manifest.version)
    .exitOverride()
  addEverydayCommands(program.commandsGroup('Develop:'))
  addBench(program).action(lazily(async () => (await import('./commands/bench.js')).bench))
  addOperatorCommands(program.commandsGroup('Operate:'))
  return program
}

function addEverydayCommands(program: Command): void {
  program
    .command('init')
    .description('write a working project')
    .argument('[dir]', 'where to write it', '.')
    .action(lazily(async () => (await import('./commands/init.js')).init))
  program
    .command('check')
    .description('validate a cluster file and its application, and draw the tree')
    .argument('<file>', 'the cluster file')
    .action(lazily(async () => (await import('./commands/check.js')).check))
  program
    .command('up')
    .description('run a whole cluster on this machine, one process per replica')
    .argument('<file>', 'the cluster file')
    .option('--dir <folder>', 'where keys, data and logs go', 'data')
    .option('--base-port <port>', 'the first of two ports per replica (default: 7100)', number(1, 65_535))
    .option('--workers <count>', 'worker threads per replica; 0 runs commands inline', workerCount)
    .action(lazily(async () => (await import('./commands/up.js')).up))
  withTarget(program.command('call'))
    .description('call a command, and print its result as JSON')
    .argument('<name>', "the command's name")
    .argument('[args...]', 'each is read as JSON, or else as text')
    .addOption(
      new Option('--model <model>', 'the response model').choices(['a', 'b', 'c', 'confirm']).default('c'),
    )
    .option('--timeout <seconds>', 'how long to wait for the answer', seconds, 30)
    .action(lazily(async () => (await import('./commands/call.js')).call))
  withTarget(program.command('import'))
    .description('call a command once for each row of a CSV or JSON Lines file')
    .argument('<file>', 'the rows')
    .requiredOption('--command <name>', 'the command, which gets each row as one object')
    .option(
      '--refused <file>',
      'where refused rows go (default: NAME.refused.csv or .jsonl, beside the file)',
    )
    .option('--id <name>', 'with a new name, rows that were imported before run again')
    .addOption(new Option('--format <format>', "(default: by the file's name)").choices(['csv', 'jsonl']))
    .option('--encoding <name>', 'such as windows-1252 (default: UTF-8 or UTF-16)')
    .option('--delimiter <character>', 'what separates cells; `tab` for a tab (default: detected)')
    .option('--header-line <line>', 'the line that names the columns (default: detected)', number(1, 1e9))
    .option(
      '--in-flight <rows>',
      'how many rows run side by side; 1 keeps their order',
      number(1, 16_384),
      2048,
    )
    .option('--timeout <seconds>', 'how long to keep trying a row before stopping', seconds, 120)
    .option('--dry-run', 'print each row as JSON, and send nothing')
    .action(lazily(async () => (await import('./commands/import.js')).importFile))
  withTarget(program.command('status'))
    .description('show how each replica is')
    .option('--json', 'print JSON')
    .action(lazily(async () => (await import('./commands/status.js')).status))
  program
    .command('sim')
    .description('run seeded fault simulations, and check every guarantee')
    .option('--seed <number>', 'the first seed (default: a random one)', number(0, 2 ** 48))
    .option('--runs <count>', 'how many seeds (default: 100, or 1 with --seed)', number(1, 1e9))
    .option('--long', 'run long seeds: steady load, large values, many clients and shrunken limits')
    .option('--verbose', "print each fault and the replicas' logs")
    .option('--keep-going', 'go on after a seed fails')
    .action(lazily(async () => (await import('./commands/sim.js')).sim))
}

function addOperatorCommands(program: Command): void {
  program
    .command('keygen')
    .description('write a private key, and print its public entry for the cluster file')
    .argument('<file>', 'where to write the key')
    .option('--address <host:port>', 'print the entry of a replica at this address')
    .option('--zone <name>', "the replica's zone")
    .option('--client <name>', 'print the entry of a client with this name')
    .option('--show', 'print the entry of a key that exists')
    .action(lazily(async () => (await import('./commands/keygen.js')).keygen))
  program
    .command('replica')
    .description('run one replica')
    .option('--dir <folder>', 'the folder that `up` was given (default: data)')
    .option('--id <id>', 'with --dir: which replica, such as east-0')
    .option('--cluster <file>', 'a cluster file, in place of --dir')
    .option('--key <file>', "with --cluster: the replica's private key")
    .option('--data <folder>', 'with --cluster: where its data lives')
    .option('--first-boot', 'this key has never voted, so an empty disk is not a lost one')
    .option('--and-exit', 'with --first-boot: only set up the data folder')
    .option(...ACCEPT_CODE)
    .option('--workers <count>', 'worker threads; 0 runs commands inline', workerCount)
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .action(lazily(async () => (await import('./commands/replica.js')).replica))
  withTarget(program.command('dashboard'))
    .description('serve a read-only page that shows the cluster live')
    .option('--host <host>', 'what to listen on', '127.0.0.1')
    .option('--port <port>', '0 takes any free one', number(0, 65_535), 7080)
    .option('--allow-host <names...>', 'other names by which browsers reach it, such as that of a proxy')
    .action(lazily(async () => (await import('./commands/dashboard.js')).dashboard))
  program
    .command('deploy')
    .description('write the files that run the replicas under Compose, Kubernetes or systemd')
    .argument('<platform>', 'compose, kubernetes or systemd')
    .argument('<file>', 'a cluster file that lists its replicas')
    .option('--out <folder>', 'where to write them', 'deploy')
    .option('--only <names...>', 'the replicas to run here, by id or zone (default: all)')
    .option('--image <name>', "the container image's name (default: from the cluster's name)")
    .action(lazily(async () => (await import('./commands/deploy.js')).deploy))
  withTarget(program.command('timers'))
    .description('list the timers that are waiting or have failed')
    .option('--failed', 'only those whose last run failed')
    .option(
      '--limit <count>',
      'at most so many (default: 100, or all with --json)',
      number(1, Number.MAX_SAFE_INTEGER),
    )
    .option('--json', 'print one JSON object for each')
    .action(lazily(async () => (await import('./commands/timers.js')).timers))
  addMembers(program)
  addCopying(program)
  program
    .command('evidence')
    .description('verify the proofs of misbehaviour in the output of `status --json`')
    .argument('<file>', 'that output, saved')
    .requiredOption('--cluster <file>', 'a cluster file from the same epoch')
    .action(lazily(async () => (await import('./commands/evidence.js')).evidence))
}
