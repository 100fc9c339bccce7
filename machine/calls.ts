import { clientAddress } from '../base/index.js'
import { MAX_BATCH_ENTRIES } from '../bft/index.js'
import {
  type Command,
  commandId,
  type Conclusion,
  kindOf,
  type Pending,
  type Pipeline,
  ready,
  type Settler,
} from '../byzcast/index.js'
import { encode, equalBytes, tryDecode } from '../codec/index.js'
import type { PublicKey } from '../crypto/index.js'
import { hasOwnCode, type Runs } from '../partitions/index.js'
import { type Answer, answerCodec, refusal } from '../response-models/index.js'
import {
  type CallMessage,
  type CallsRequest,
  type EntryOf,
  type Ration,
  requestCodec,
  requestStatement,
  rulesAt,
} from '../wire/index.js'
import type { Agenda, IssuedItem } from './agenda/index.js'
import type { Backups } from './backups.js'
import { checkCall, type Intake, type Stamp } from './intake.js'
import { rationsById, takeMeasured } from './rations.js'
import { type ReservedHost, takeReserved } from './reserved.js'
import type { Session, Sessions } from './sessions/index.js'

/** The components that a call passes through. */
export interface CallsHost extends ReservedHost {
  readonly pipeline: Pipeline
  readonly runs: Runs
  readonly sessions: Sessions
  readonly settler: Settler
  readonly agenda: Agenda
  readonly backups: Backups
  /** For the version and the rules that are now in force. */
  intake(): Intake
}

const SHARED_ANSWER_BYTES = 32
const OVERLOADED: Answer = { kind: 'overloaded' }
const ENCODED_OVERLOADED = encode(answerCodec, OVERLOADED)

const isReserved = ({ name }: CallMessage): boolean => name.startsWith('@')

/** A call at its entry group: from a request in the log to a command, and from its conclusion to an answer. */
export class Calls {
  private lastAnswer: { value: Uint8Array; encoded: Uint8Array } | undefined
  /** Those of the last batch that had any, by the ids of their requests. */
  private rations: Map<number, Ration> | undefined

  constructor(
    private readonly host: CallsHost,
    /** How many calls this group has stamped. */
    public serial: number,
  ) {}

  /** `id` becomes that of the session, if the request opens one. */
  takeRequest({ key, request: encoded, signature }: EntryOf<'request'>, checked: boolean, id: number): void {
    const { options, directory, sessions } = this.host
    const request = tryDecode(requestCodec, encoded)
    if (!request) return
    const session = request.kind === 'open' ? undefined : sessions.get(request.session)
    if (request.kind === 'open' ? !directory.admits(key) : session?.key !== key) return
    if (!checked && !options.keyring.verify(key, requestStatement(directory.own, encoded), signature)) return
    if (request.kind === 'open') {
      const { instance, serial } = request
      const opened = sessions.open(id, { key, instance, serial })
      return options.output.opened(clientAddress(key, instance), serial, opened)
    }
    if (request.kind === 'close') return sessions.close(session!)
    this.takeCalls(session!, request, this.rations?.get(id))
  }

  takeRations(entry: EntryOf<'rations'>, id: number): void {
    const { batch, settings } = this.host
    // Only from the epoch that has the rule does the primary keep others' entries from posing as its own.
    if (id % MAX_BATCH_ENTRIES > 0 || !rulesAt(settings.inEpoch.level).rationsCalls) return
    this.rations = rationsById(entry, id)
    if (entry.drains) batch.wantsDrain = true
  }

  /** Takes a command that a task has issued. Returns it if it has entered, and otherwise an answer. */
  takeIssued({ request, model, caller }: IssuedItem, issued: Command['issued']): Command | Answer {
    const command = this.check(caller, { ...request, model }, this.stamp(undefined, issued))
    if ('kind' in command) return command
    return this.enter({ ...command, model: kindOf(command).ending.modelWhenIssued ?? model }) ?? command
  }

  onConcluded(command: Command, conclusion: Pending<Conclusion>): void {
    const { batch, pipeline, sessions, agenda, backups } = this.host
    const { origin } = command
    const kind = kindOf(command)
    if (origin && !kind.ending.leavesTasks) {
      const refused = backups.refusalOf(command)
      const answer = refused ? ready(refused) : { job: conclusion.job, get: () => conclusion.get().answer! }
      return this.answer(sessions.get(origin.session), origin.number, answer)
    }
    batch.wantsDrain = true
    pipeline.after(conclusion.job, () => agenda.setAside(command, conclusion.get()))
  }

  /** Keeps an answer for a client that asks again, and sends it. */
  answer(session: Session | undefined, number: number, pending: Pending<Answer>): void {
    const { options, pipeline, sessions } = this.host
    const kept = session && sessions.conclude(session, number)
    if (!kept) return
    pipeline.after(pending.job, () => {
      const answer = pending.get()
      const encoded = this.encoded(answer)
      sessions.keep(kept, answer, encoded)
      options.output.answer(session, number, answer, encoded)
    })
  }

  /** The command that a call would be, if it only reads this partition. It gets no place in the log. */
  checkRead(key: PublicKey, call: CallMessage): Command | Answer {
    const { batch, directory } = this.host
    const stamp = { id: 0, now: batch.now, seed: '', origin: undefined, issued: undefined }
    const command = this.check(directory.callerOf(key), call, stamp)
    if ('kind' in command) return command
    const { runAtOnce, ending } = kindOf(command)
    if (runAtOnce && !ending.leavesTasks && !command.claims.some((claim) => claim.write)) return command
    return refusal('not-a-read', `${command.name} does more than read one partition.`)
  }

  stamp(origin?: Stamp['origin'], issued?: Stamp['issued']): Stamp {
    const { options, batch } = this.host
    const serial = ++this.serial
    const id = commandId(serial, options.layout.tree.depthOf(options.group))
    return { id, now: batch.now, seed: batch.seed + serial.toString(36), origin, issued }
  }

  private takeCalls(session: Session, request: CallsRequest, ration: Ration | undefined): void {
    const { options, pipeline, sessions, settler } = this.host
    const { accountant } = options.output
    const { first, calls } = request
    // Clients give up after a second of `overloaded`, and a trial may take longer. So their calls wait for it.
    const mustWait = settler.trial !== undefined && !calls.every(isReserved)
    const granted = Math.min(calls.length, ration?.calls ?? Infinity)
    const couldRun = !mustWait && sessions.wouldTake(session, request)
    const keepsOut =
      couldRun && granted < calls.length && session.lacks(first + granted, calls.length - granted)
    accountant?.onRequest(session, request, keepsOut ? ration : undefined)
    if (ration?.refusesRest === false && granted === 0) return
    const seen = ration?.refusesRest === false ? { ...request, calls: calls.slice(0, granted) } : request
    const take = (place: number): void => this.takeCall(session, first + place, calls[place]!)
    for (const run of sessions.take(session, seen, mustWait)) {
      const [from, to] = [run.first - first, run.first - first + run.count]
      takeMeasured({ accountant, pipeline, session }, calls, [from, Math.min(to, granted)], take)
      for (let place = Math.max(from, granted); place < to; place++) {
        if (isReserved(calls[place]!)) take(place)
        else this.refuse(session, first + place)
      }
    }
  }

  /** The answer needs no result, so it does not wait for those of earlier calls. */
  private refuse(session: Session, number: number): void {
    const { options, pipeline, sessions } = this.host
    const kept = sessions.conclude(session, number)!
    pipeline.after(undefined, () => sessions.keep(kept, OVERLOADED, ENCODED_OVERLOADED))
    options.output.answer(session, number, OVERLOADED, ENCODED_OVERLOADED)
  }

  private takeCall(session: Session, number: number, call: CallMessage): void {
    const stamp = this.stamp({ instance: session.instance, session: session.id, number }, undefined)
    const taken = isReserved(call)
      ? takeReserved(this.host, session.key, call, stamp)
      : this.check(this.host.directory.callerOf(session.key), call, stamp)
    if ('job' in taken) return this.answer(session, number, taken)
    const refused = 'kind' in taken ? taken : this.enter(taken)
    if (refused) this.answer(session, number, ready(refused))
  }

  private check(caller: Command['caller'] | undefined, call: CallMessage, stamp: Stamp): Command | Answer {
    const checked = checkCall(this.host.intake(), caller, call, stamp)
    const cause = 'kind' in checked && checked.kind === 'failure' ? checked.failure : undefined
    if (cause && hasOwnCode(cause, 'application-error')) this.host.options.output.hint(call, cause)
    return checked
  }

  /** Returns an answer if there is no room for the command. */
  private enter(command: Command): Answer | undefined {
    const { settler, agenda } = this.host
    const { leavesTasks } = kindOf(command).ending
    if (settler.trial) return OVERLOADED
    if (leavesTasks && !agenda.hasRoomFor(command)) return OVERLOADED
    if (!settler.enter(command)) return OVERLOADED
    if (leavesTasks) agenda.reserve(command)
    return undefined
  }

  /** Answers are kept until their clients are done, and runs of them are equal, so those share their bytes. */
  private encoded(answer: Answer): Uint8Array {
    const { lastAnswer } = this
    if (answer.kind !== 'value' || answer.value.length > SHARED_ANSWER_BYTES)
      return encode(answerCodec, answer)
    if (lastAnswer && equalBytes(lastAnswer.value, answer.value)) return lastAnswer.encoded
    return (this.lastAnswer = { value: answer.value, encoded: encode(answerCodec, answer) }).encoded
  }
}
