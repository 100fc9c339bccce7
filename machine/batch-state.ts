/** Where the log stands, and what the batch being applied has asked for. The machine's components share one. */
export interface BatchState {
  position: number
  /** The log's clock, which never goes back, and the time that commands are stamped with. See `clock.ts`. */
  steady: number
  now: number
  /** The batch's digest, from which commands get their random numbers. */
  seed: string
  /** Results must be in before the next batch, since they add to the agenda. */
  wantsDrain: boolean
  /** Something has happened that must reach a checkpoint at the end of this batch. */
  wantsCheckpoint: boolean
}
