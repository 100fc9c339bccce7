/** A stored record is missing or does not match its digest. */
export class StateDamagedError extends Error {
  override name = 'StateDamagedError'

  constructor(
    readonly location: string,
    /** Such as `data-3` or `system`, or `manifest`. */
    readonly lane: string,
    problem: string,
  ) {
    super(`The state in ${location} is damaged (${lane}): ${problem}`)
  }
}
