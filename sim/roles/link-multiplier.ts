import { startCall } from '../../client/index.js'
import { confirmModel } from '../../response-models/index.js'
import type { Beside } from '../campaign/registers.js'
import type { ClientHost, Random, World } from '../world/index.js'

type Call = readonly [name: 'markBeside' | 'scanBeside' | 'holdBeside', beside: Beside]

/** Below those of any other client. */
const FIRST_TAG = -1_000_000
/** Each takes a round trip between groups, and the burst is sent when the first has ended. */
const HOLDS = 12

/**
 * A listed client that keeps to the protocol, but sends many writes and many reads of a range around them, behind a
 * command that is open across partitions. Each read then conflicts with each write.
 */
export class LinkMultiplier {
  readonly issued = new Map<number, { readonly name: string; readonly keys: readonly number[] }>()
  private readonly host: ClientHost
  private unanswered = 0

  constructor(
    private readonly world: World,
    name: string,
    private readonly keyCount: number,
    private readonly random: Random,
  ) {
    this.host = world.addClient(name)
  }

  get isIdle(): boolean {
    return this.unanswered === 0
  }

  /** Sends one burst of `size` writes and as many reads, to one partition or to two. */
  act(size: number): void {
    const { random } = this
    const allKeys = Array.from({ length: this.keyCount }, (_, key) => key)
    const keys = random.some(allKeys, random.between(1, 2))
    const slack = random.pick([0, size / 8])
    const writes = Array.from({ length: size }, (_, at): Call => ['markBeside', [at, at + 1, ...keys]])
    const reads = writes.map((): Call => {
      const [from, to] = [Math.floor(slack * random.next()), Math.ceil(size - slack * random.next())]
      return ['scanBeside', [from, to, ...keys]]
    })
    const interleaved = writes.flatMap((write, at) => [write, reads[at]!])
    const burst = random.pick([[...writes, ...reads], [...reads, ...writes], interleaved])
    const hold: Call = ['holdBeside', [0, size, ...allKeys]]
    this.call(hold, () => burst.forEach((call) => this.call(call)))
    for (let count = 1; count < HOLDS; count++) this.call(hold)
  }

  private call([name, keys]: Call, onEnded?: () => void): void {
    const tag = FIRST_TAG - this.issued.size
    this.issued.set(tag, { name, keys })
    this.unanswered++
    const end = (): void => {
      this.unanswered--
      onEnded?.()
    }
    const operation = this.world.applications[0]!.operations.get(name)!
    const options = { timeoutMs: Infinity, fastReads: false }
    startCall(this.host.connection, operation, confirmModel, [tag, keys], options, {
      resolve: end,
      reject: end,
    })
  }
}
