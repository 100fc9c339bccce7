/** A promise that a run has broken. */
export class Violation extends Error {
  override name = 'Violation'

  constructor(
    readonly property: string,
    detail: string,
  ) {
    super(`${property}: ${detail}`)
  }
}
