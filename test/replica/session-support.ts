import { typedClient } from '../../client/index.js'
import { openingReplayer, startVanishingClients } from '../../sim/roles/session-abusers.js'
import { Traitor } from '../../sim/roles/traitor.js'
import { decodeMessage } from '../../wire/index.js'
import { codeOf, Counters, type startCluster } from './support.js'

export type Cluster = ReturnType<typeof startCluster<typeof Counters>>

/** Has this many clients each add to `passing` and exit without closing. Gives how their calls ended. */
export async function vanish({ world, until }: Cluster, count: number): Promise<string[]> {
  const codes: string[] = []
  startVanishingClients(
    world,
    {
      name: 'local',
      count,
      gapMs: 200,
      call(connection, done) {
        const { call } = typedClient(Counters, connection, async () => {})
        void codeOf(call.add('passing')).then((code) => {
          codes.push(code)
          done()
        })
      },
    },
    world.random.fork(),
  )
  await until('their calls have ended', () => codes.length === count, 60_000)
  return codes
}

export function replayOpenings({ world, ledger }: Cluster, id: string): void {
  const host = world.host(id)
  const role = openingReplayer(new Traitor(world, host, world.random.fork()))
  ledger.forget(host)
  host.interceptor = { incoming: (from, bytes) => role.incoming!(from, decodeMessage(bytes)!) }
}

/** The ids of a client's open sessions, lowest first. */
export function openSessionsOf({ world }: Cluster, name: string): number[] {
  const { publicKey } = world.keyringOf(`client ${name}`)
  const sessions = world.host('main-1').replica!.applier.machine!['parts'].sessions['byId']
  return [...sessions.values()]
    .flatMap(({ id, key }) => (key === publicKey ? [id] : []))
    .sort((a, b) => a - b)
}
