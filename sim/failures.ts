/** Collects, for a test, the failures of commands that nobody waits for. */
import type { Command } from '../byzcast/index.js'
import { decodeValue } from '../codec/index.js'
import type { Failure } from '../partitions/index.js'
import type { Probe } from '../replica/index.js'
import type { World } from './world/index.js'

/** A command that failed with nobody waiting for it, such as a follow-up. */
export interface SimulatedFailure {
  /** The method's name, or `a compensation` for the `undo` of a saga's step. */
  readonly command: string
  /** One of Byzgrove's error codes, or the code of the application's `Refusal`. */
  readonly code: string
  /** For people. It is the same as a caller would be told. */
  readonly message: string
  /** What the application attached to its `Refusal`. */
  readonly detail: unknown
  /** The text of the error that was thrown, if one was, with the top of its stack. */
  readonly error: string | undefined
  /** The simulated time, in milliseconds since 1970. */
  readonly at: number
}

const MOST_WARNED_OF = 5

function isUnheard({ origin, issued }: Command): boolean {
  const replyTo = issued?.replyTo
  return !origin && (!replyTo || (replyTo.kind === 'step' && replyTo.undoing))
}

function describe({ command, code, message, error, at }: SimulatedFailure): string {
  const thrown = error === undefined ? '' : ` ${error.split('\n', 1)[0]}`
  return `  ${new Date(at).toISOString()} ${command} (${code}): ${message}${thrown}`
}

export class FailureLog {
  private readonly failures: SimulatedFailure[] = []
  private readCount = 0
  /** Each replica of a group reports each failure, and does so again when it replays its log. */
  private readonly reported = new Set<string>()
  /**
   * A failure loses its error's text when it crosses to another group or returns to a saga. So the texts are kept
   * from where they arose, by command, until its failure is reported. A multicast may have several.
   */
  private readonly hints = new Map<string, Failure[]>()
  private readonly hintedCommands = new Set<string>()

  constructor(
    private readonly world: World,
    private readonly warn?: (warning: string) => void,
  ) {
    world.probeFor = ({ group }) => this.probeIn(group)
  }

  read(): readonly SimulatedFailure[] {
    this.readCount = this.failures.length
    return [...this.failures]
  }

  /** Warns of the failures that came after the last `read`. */
  close(): void {
    const unread = this.failures.slice(this.readCount)
    this.readCount = this.failures.length
    if (unread.length === 0) return
    const lines = unread.slice(0, MOST_WARNED_OF).map(describe)
    if (unread.length > lines.length) lines.push(`  and ${unread.length - lines.length} more`)
    const what = unread.length === 1 ? 'A command' : `${unread.length} commands`
    const heading = `${what} that nobody waited for failed, unseen by the test. Check the simulation's \`failures\`.`
    this.warn?.([heading, ...lines].join('\n'))
  }

  /** A batch gives the same failures in the same order on every replica, so their places name them. */
  private probeIn(group: string): Probe {
    let [position, place] = [0, 0]
    return {
      applying: (batch) => void ([position, place] = [batch.position, 0]),
      hinted: (command, failure) => this.keepHint(command, failure),
      unheard: (command, failure) => this.add(`${group} ${position} ${place++}`, command, failure),
    }
  }

  private keepHint(command: Command, failure: Failure): void {
    if (!isUnheard(command)) return
    const key = `${command.id} ${command.seed}`
    if (!this.hintedCommands.has(key)) this.hints.set(key, [])
    this.hintedCommands.add(key)
    this.hints.get(key)?.push(failure)
  }

  /** Takes the text of the oldest command that failed in this way. The message names the method. */
  private takeHint({ code, message, hint }: Failure): string | undefined {
    for (const [key, failures] of this.hints) {
      const same = failures.find(
        (each) => each.code === code && each.message === message && each.hint === (hint ?? each.hint),
      )
      if (!same) continue
      this.hints.delete(key)
      return same.hint
    }
    return hint
  }

  private add(key: string, command: string, failure: Failure): void {
    if (this.reported.has(key)) return
    this.reported.add(key)
    const { code, message } = failure
    const [detail, error] = [decodeValue(failure.detail), this.takeHint(failure)]
    this.failures.push({ command, code, message, detail, error, at: this.world.clockMs })
  }
}
