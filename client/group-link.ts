import type { Address } from '../base/index.js'
import type { Committee, Keyring, Tally } from '../crypto/index.js'
import type { Answer } from '../response-models/index.js'
import { type Layout, type Message, PrimaryGuess } from '../wire/index.js'
import type { Call } from './call.js'

/** What sessions and fast reads need from the connection. */
export interface Caller {
  readonly keyring: Keyring
  readonly instance: string
  readonly sessionTimeoutMs: number
  readonly ticks: number
  now(): number
  send(to: readonly Address[], message: Message): void
  /** The entry group's answer has been accepted. */
  answer(call: Call, answer: Answer): void
  fail(call: Call, code: string, message: string): void
}

/** A client's picture of one group. */
export class GroupLink {
  guess: PrimaryGuess
  /** The members that turned this client away, and why. */
  refusals: Tally<{ readonly code: string; readonly tick: number }>

  constructor(
    private readonly layout: Layout,
    public committee: Committee,
  ) {
    this.refusals = committee.tally()
    this.guess = new PrimaryGuess(layout, committee)
  }

  follow(committee: Committee): void {
    this.committee = committee
    this.guess = new PrimaryGuess(this.layout, committee)
    this.refusals = committee.tally()
  }
}
