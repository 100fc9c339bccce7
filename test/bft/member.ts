import { Consensus, declareFirstBoot, Journal } from '../../bft/index.js'
import { equalBytes } from '../../codec/index.js'
import { digestOf } from '../../crypto/index.js'
import { SimulatedDisk } from '../../sim/world/disk.js'
import { Random } from '../../sim/world/random.js'
import { cancellable } from '../../sim/world/timeline.js'

const STARVED_TICKS = 10
const textOf = (bytes) => Buffer.from(bytes).toString()

/** The least that can host a `Consensus`. Its state is the list of batches that it has applied. */
export class Member {
  consensus
  journal
  batches = []
  events = []
  evidence = []
  /** The entries that it has checked for the group, and those that it was told need no check when it applied them. */
  checked = []
  trusted = []
  transfers = 0
  skewMs = 0
  isUp = false
  /** While set, it applies nothing, as if its thread were busy. */
  isSlow = false
  isApplying = true
  disk
  /** The batches under the last stable checkpoint. They survive a crash. */
  saved = []
  #life = 0
  #starvedTicks = 0
  #heldSyncs
  #hasSkipped = false

  constructor(
    readonly group,
    readonly place,
    readonly keyring,
  ) {
    this.disk = new SimulatedDisk(`disk ${place}`, new Random(group.seed + place), (task) =>
      this.#heldSyncs ? this.#heldSyncs.push(task) : group.later(task),
    )
    declareFirstBoot(this.disk)
    this.disk.sync(() => {})
  }

  /** An entry that is forwarded late is ordered again, and a host ignores the repeat. */
  get log() {
    return [...new Set(this.batches.flatMap((batch) => batch.entries))]
  }

  start() {
    const { group, keyring } = this
    const life = ++this.#life
    const defer = (task, delayMs = 0) => group.later(() => life === this.#life && task(), delayMs)
    this.isUp = true
    this.batches = [...this.saved]
    this.journal = new Journal(this.disk, 0, defer)
    this.consensus = new Consensus({
      committee: group.committee,
      keyring,
      journal: this.journal,
      start: 0,
      applied: this.batches.length,
      firstPrimary: 0,
      checkpointInterval: group.interval,
      viewTimeoutTicks: group.timeoutTicks,
      limits: group.limits,
      decidesInTwoSteps: group.twoSteps,
      nonce: new Uint8Array(16).fill(life),
      now: () => group.nowMs + this.skewMs,
      isApplying: () => this.isApplying,
      checkEntry: group.sharesChecking ? (bytes, own) => this.#check(textOf(bytes), own) : undefined,
      defer,
      after: (delayMs, task) => cancellable(task, (run) => defer(run, delayMs)),
      send: (to, message) => life === this.#life && group.send(this.place, to, message),
      onDecided: () => defer(() => this.#apply()),
      onStable: () => defer(() => this.#save()),
      onEvidence: (evidence) => this.evidence.push(evidence),
      onEvent: (event) => this.events.push(event),
    })
  }

  /** Whatever was not synced may be lost or torn. */
  crash() {
    this.#life++
    this.isUp = false
    this.#heldSyncs = undefined
    this.journal.close()
    this.disk.crash()
  }

  restart() {
    this.crash()
    this.start()
  }

  wipe() {
    this.crash()
    this.disk.wipe()
    this.saved = []
    this.start()
  }

  stallDisk() {
    this.#heldSyncs ??= []
  }

  resumeDisk() {
    for (const task of this.#heldSyncs ?? []) this.group.later(task)
    this.#heldSyncs = undefined
  }

  tick() {
    this.consensus.tick()
    if (this.#hasSkipped) this.#apply()
    const { stable } = this.consensus
    this.#starvedTicks = stable?.position > this.batches.length ? this.#starvedTicks + 1 : 0
    if (this.#starvedTicks > STARVED_TICKS) this.#transfer(stable)
  }

  #check(text, own) {
    if (!own) this.checked.push(text)
    return text.startsWith('bad') ? 'bad' : text.startsWith('parcel') ? 'not-shared' : 'good'
  }

  #apply() {
    if ((this.#hasSkipped = this.isSlow)) return
    for (let batch; (batch = this.consensus.batchAt(this.batches.length + 1));) {
      const { position, time, entries } = batch
      this.group.recordDecision(batch)
      this.batches.push({
        time,
        entries: entries.map(({ bytes }) => textOf(bytes.subarray(0, 32))),
        own: entries.map(({ own }) => own),
      })
      for (const { bytes, isChecked } of entries)
        if (isChecked) this.trusted.push(textOf(bytes.subarray(0, 32)))
      this.consensus.onApplied(position)
      if (position % this.group.interval !== 0) continue
      this.consensus.checkpoint(position, summaryOf(this.batches))
      this.#save()
    }
  }

  #save() {
    const position = this.consensus.stable?.position ?? 0
    if (position <= this.saved.length || position > this.batches.length) return
    this.consensus.truncate(this.saved.length)
    this.saved = this.batches.slice(0, position)
  }

  #transfer({ position, summary }) {
    const states = this.group.members.map((peer) => peer.batches.slice(0, position))
    const state = states.find((batches) => equalBytes(summaryOf(batches), summary))
    if (!state) return
    this.transfers++
    this.saved = state
    this.batches = [...state]
    this.consensus.truncate(position)
    this.#apply()
  }
}

const summaryOf = (batches) => digestOf(Buffer.from(JSON.stringify(batches.map(({ entries }) => entries))))
