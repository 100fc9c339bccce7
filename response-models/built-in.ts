import type { ResponseModel } from './model.js'

/** One partition's result. */
export interface Part<Result = unknown> {
  readonly partition: string
  readonly result: Result
}

/** One partition's word that it has run its share. */
export interface Confirmation {
  readonly partition: string
}

const joined = <T>(totals: T[][]): T[] => ([] as T[]).concat(...totals)

/** Model B: the entry group answers with every result, in the order of the cluster file. */
export const concatModel: ResponseModel<Part[]> = {
  name: 'concat',
  lift: (result, partition) => [{ partition, result }],
  combine: joined,
}

/** Model A: each destination answers for itself. */
export const directModel: ResponseModel<Part[]> = { ...concatModel, name: 'direct', direct: true }

/** Model A without the results. */
export const confirmModel: ResponseModel<Confirmation[]> = {
  name: 'confirm',
  direct: true,
  lift: (_result, partition) => [{ partition }],
  combine: joined,
}

/** Model C: the command's own `reduce` joins results at every level. */
export const reduceModel: ResponseModel = {
  name: 'reduce',
  lift: (result) => result,
  combine(totals, { name, reduce }) {
    if (reduce) return reduce(totals)
    const given = totals.filter((total) => total !== undefined)
    if (given.length <= 1) return given[0]
    throw new Error(`Several partitions answered ${name}. Give it a reduce function, or call it with concat.`)
  },
  finish: (total, { finish }) => (finish ? finish(total) : total),
}

export const BUILT_IN_MODELS: readonly ResponseModel[] = [directModel, confirmModel, concatModel, reduceModel]
