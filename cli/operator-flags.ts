/** The commands that change, copy and follow a running cluster. */
import type { Command } from 'commander'
import { ACCEPT_CODE, lazily, number, withTarget } from './options.js'

const members = (): Promise<typeof import('./commands/members.js')> => import('./commands/members.js')

const FORCE = ['--force', 'apply it even if replicas are down or lack the version'] as const
const SAVE = ['--save <file>', 'write the cluster file with the change in it, for a newcomer'] as const

export function addMembers(program: Command): void {
  const parent = program
    .command('members')
    .description('list and change replicas, clients, tuning and the versions in force')
  const changing = (usage: string, description: string): Command =>
    withTarget(parent.command(usage))
      .description(description)
      .option('--propose <file>', 'write the change to a file for others to sign, and apply nothing')
      .option(...FORCE)
      .option(...SAVE)
  const joining = (usage: string, description: string): Command =>
    changing(usage, description)
      .option('--address <host:port>', "the new replica's address")
      .option('--public-key <key>', 'its key, as `keygen` printed it')
      .option('--id <id>', 'its id (default: the next free one)')
      .option('--zone <name>', 'its zone')
  withTarget(parent.command('list'))
    .description('show the replicas, clients and administrators in force')
    .action(lazily(async () => (await members()).list))
  withTarget(parent.command('export'))
    .description('print the cluster file as it now stands')
    .action(lazily(async () => (await members()).exportFile))
  joining('add <group>', 'add a replica').action(lazily(async () => (await members()).add))
  joining('replace <id>', 'put a new replica in the place of one').action(
    lazily(async () => (await members()).replace),
  )
  changing('remove <id>', 'remove a replica').action(lazily(async () => (await members()).remove))
  changing('rotate <id> <public-key>', 'give a replica a new key').action(
    lazily(async () => (await members()).rotate),
  )
  changing('set-f <group>', 'change how many faults a group tolerates')
    .argument('<f>', 'it needs 3f+1 replicas', number(0, 21))
    .action(lazily(async () => (await members()).setF))
  changing('add-client <name> <public-key>', 'admit a client, or set its roles')
    .option('--roles <roles>', 'separated by commas')
    .action(lazily(async () => (await members()).addClient))
  changing('revoke-client <name>', 'stop admitting a client').action(
    lazily(async () => (await members()).revokeClient),
  )
  changing('set-administrators', 'change who may make changes')
    .argument('<threshold>', 'how many must sign', number(1, 64))
    .argument('<public-keys...>')
    .action(lazily(async () => (await members()).setAdministrators))
  changing('upgrade', 'put a new version of the application in force')
    .argument('<version>', 'every replica must have it loaded', number(1, 2 ** 48))
    .option('--dry-run', 'try the migration at every partition, report, and change nothing')
    .option('--skip', 'pass over the versions in between, and any rows left to migrate')
    .option(
      '--timeout <seconds>',
      'how long calls may wait while the migration is tried (default: 60)',
      number(1, 86_400),
    )
    .action(lazily(async () => (await members()).upgrade))
  changing('upgrade-protocol', 'raise the protocol level, once every replica runs this release').action(
    lazily(async () => (await members()).upgradeProtocol),
  )
  changing('tune', 'change the tuning')
    .argument('<name=value...>', 'such as readTimeoutMs=10000')
    .action(lazily(async () => (await members()).tune))
  changing('reset-clock', "bring the `now` of commands back to the hosts' clocks").action(
    lazily(async () => (await members()).resetClock),
  )
  changing('void <group>', 'have a command that the group is stuck on count as failed').action(
    lazily(async () => (await members()).voidStuck),
  )
  changing('adopt <id>', "when a group's replicas differ, make this one's state the group's").action(
    lazily(async () => (await members()).adopt),
  )
  parent
    .command('sign <proposal>')
    .description('show a proposal, and add your signature; works offline')
    .requiredOption('--key <file>', 'your private key')
    .action(lazily(async () => (await members()).sign))
  withTarget(parent.command('apply <proposal>'))
    .description('put a signed proposal through the log')
    .option(...FORCE)
    .option(...SAVE)
    .action(lazily(async () => (await members()).apply))
}

export function addCopying(program: Command): void {
  withTarget(program.command('backup'))
    .description('take a verified copy that is consistent across partitions')
    .argument('<folder>', 'a new folder for it')
    .action(lazily(async () => (await import('./commands/backup.js')).backup))
  program
    .command('restore')
    .description('bring a backup up on empty disks, as a new incarnation')
    .argument('<backup>', "the backup's folder")
    .requiredOption('--cluster <file>', 'the cluster file to restore under')
    .option('--dir <folder>', 'restore every replica here, for `up`')
    .option('--base-port <port>', 'with --dir: the first port (default: 7100)', number(1, 65_535))
    .option('--incarnation <name>', 'print the cluster file of a new incarnation, to share between hosts')
    .option('--key <file>', "with that file: the replica's private key")
    .option('--data <folder>', "with that file: the replica's empty data folder")
    .action(lazily(async () => (await import('./commands/backup.js')).restore))
  withTarget(program.command('observer'))
    .description('follow a group without voting; the key needs the role observer')
    .argument('<group>', 'the group to follow')
    .requiredOption('--data <folder>', 'where its data lives')
    .option('--archive', 'keep the whole log, for `audit`')
    .option('--listen <host:port>', 'serve stale reads, proofs and other observers here')
    .option(...ACCEPT_CODE)
    .option('--from <key@host:port...>', 'follow these observers, in place of the replicas')
    .action(lazily(async () => (await import('./commands/observer.js')).observer))
  program
    .command('audit')
    .description("replay an observer's archive offline, checking every certificate and state root")
    .argument('<folder>', "the observer's data folder")
    .requiredOption('--cluster <file>', 'the cluster file that the observer first ran with')
    .option('--allow-gaps', 'accept stretches that the observer missed')
    .action(lazily(async () => (await import('./commands/audit.js')).audit))
}
