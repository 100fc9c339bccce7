/** One call. It precedes another only if its `end` is less than the other's `start`. */
export interface Operation<Input, Output> {
  readonly client: string | number
  readonly input: Input
  readonly start: number
  /** Absent when the outcome is unknown: it may have taken effect at any later time, or never. */
  readonly end?: number
  readonly output?: Output
}

/** The parts of the state that an operation may touch, in any state. Writing implies reading. */
export interface Footprint {
  readonly reads?: readonly (string | number)[] | 'all'
  readonly writes?: readonly (string | number)[] | 'all'
}

/** How the service would behave if it ran one operation at a time. */
export interface Model<State, Input, Output> {
  initial(): State
  /** Must be deterministic, and must leave the state it is given unchanged. */
  step(state: State, input: Input): { readonly state: State; readonly output: Output }
  /** Whether a recorded output agrees with the model's. The default is deep equality. */
  matches?(expected: Output, actual: Output, input: Input): boolean
  /** Splits a history into parts that share no state. Each is checked from `initial()`. */
  partition?(operations: readonly Operation<Input, Output>[]): Iterable<readonly Operation<Input, Output>[]>
  /**
   * Spares the search from reordering operations that cannot affect each other, where multi-key
   * operations rule out `partition`. One that names too little can reject a correct history.
   */
  footprint?(input: Input): Footprint
  /**
   * Equal only for states that behave alike. The default is deep equality of plain data, in which
   * the order of an object, `Map` or `Set` does not count.
   */
  fingerprint?(state: State): string
  /** One line for a counterexample. `output` is undefined when the outcome is unknown. */
  describe?(input: Input, output: Output | undefined): string
}
