/** The command whose results are being gathered. */
export interface CommandInfo {
  readonly name: string
  readonly args: readonly unknown[]
  /** The command's own `reduce`, if it has one. */
  readonly reduce: ((parts: unknown[]) => unknown) | undefined
  /** The command's own `finish`, if it has one. */
  readonly finish: ((total: unknown) => unknown) | undefined
}

/**
 * How the partitions' results become the caller's answer. These functions run on replicas, under the
 * same rules as a command's body, and what they return must be a value that Byzgrove can encode.
 */
export interface ResponseModel<Total = unknown, Answer = Total> {
  /** Unique in the application. Calls name the model by it. */
  readonly name: string
  /** Turns one partition's result into a total. */
  lift(result: unknown, partition: string, command: CommandInfo): Total
  /**
   * Joins totals at each group on the way up: the group's own first, then its children's in the order
   * of the cluster file. To give the same answer on any tree, it must be associative.
   */
  combine(totals: Total[], command: CommandInfo): Total
  /** Runs once, at the entry group. Without it, the total is the answer. */
  finish?(total: Total, command: CommandInfo): Answer
  /**
   * Each destination also sends its own total straight to the caller. Totals and the answer must then
   * be lists of objects that each have a `partition`, so that the caller can skip those it has seen.
   */
  readonly direct?: boolean
}
