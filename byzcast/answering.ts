import { encodeValue } from '../codec/index.js'
import type { Application, Failure, HookRunner, Outcome, Runs } from '../partitions/index.js'
import {
  type Answer,
  answerOf,
  failedShare,
  Gatherer,
  type ResponseModel,
  type Share,
} from '../response-models/index.js'
import type { Command } from './items.js'

/** The outcome of a command that has no body. */
export const NOTHING: Outcome & { ok: true } = {
  ok: true,
  result: encodeValue(undefined),
  writes: new Map(),
  usedContext: false,
}

/** Takes one command's results through its response model: from outcomes to shares, and on to an answer. */
export class Answering {
  readonly gatherer: Gatherer
  readonly runHook: HookRunner

  constructor(
    readonly command: Command,
    readonly application: Application,
    model: ResponseModel,
    private readonly host: {
      readonly group: string
      readonly runs: Runs
      onHint(command: Command, failure: Failure): void
    },
  ) {
    const { id, name, args } = command
    const operation = application.operations.get(name) ?? { name }
    this.runHook = host.runs.hooksOf(id, operation)
    this.gatherer = new Gatherer(model, operation, args, host.group, this.runHook)
  }

  /** The share that the response model makes of an outcome. */
  lift(outcome: Outcome): Share {
    return this.noted(outcome.ok ? this.gatherer.lift(outcome.result) : this.failed(outcome.failure))
  }

  failed(failure: Failure): Share {
    return failedShare(this.host.group, failure)
  }

  combine(shares: readonly Share[]): Share {
    return this.noted(this.gatherer.combine(shares))
  }

  finish(shares: readonly Share[]): Answer {
    return answerOf(this.noted(this.gatherer.finish(this.gatherer.combine(shares))))
  }

  /** The answer when one outcome is all there is. */
  answerFor(outcome: Outcome): Answer {
    if (outcome.ok && this.gatherer.passesThrough) return { kind: 'value', value: outcome.result }
    return this.finish([this.lift(outcome)])
  }

  private noted(share: Share): Share {
    for (const { failure } of share.failures) if (failure.hint) this.host.onHint(this.command, failure)
    return share
  }
}
