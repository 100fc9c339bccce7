/** Whether the registers in a backup are as they stood at one point in the order of commands. */
import { Violation } from '../violation.js'
import type { Positions, Write, Writer } from './writes.js'

const PROPERTY = 'backup'

export interface BackupHistory {
  /** The registers in each group's checkpoint. */
  readonly rows: ReadonlyMap<string, readonly (readonly [key: number, value: number])[]>
  /** Those of the whole run, for each register. */
  readonly writes: readonly (readonly Write[])[]
  /** The ends of the logs when the backup began. Every call that had been answered lies before them. */
  readonly began: Positions
  /** The position of each group's checkpoint. */
  readonly cut: Positions
}

/** Gives the tags of the calls whose writes the backup holds. */
export function checkCut({ rows, writes, began, cut }: BackupHistory): Set<number> {
  const counts = writes.map(() => 0)
  for (const [group, pairs] of rows) {
    for (const [key, value] of pairs) {
      // A value can come up again, so only what the group had ordered by its checkpoint is searched.
      const last = (writes[key] ?? []).findLastIndex(
        (write) =>
          write.value === value && (write.writer.positions.get(group) ?? Infinity) <= cut.get(group)!,
      )
      if (last < 0)
        throw new Violation(PROPERTY, `register ${key} is ${value} in ${group}, which no call had written`)
      counts[key] = last + 1
    }
  }
  const held = new Set(
    writes.flatMap((all, key) => all.slice(0, counts[key]).map(({ writer }) => writer.tag)),
  )
  const isEarlier = ({ positions }: Writer): boolean =>
    [...positions].some(([group, position]) => position < began.get(group)!)
  for (const [key, all] of writes.entries()) {
    for (const { writer } of all.slice(counts[key])) {
      const lacks = `it lacks the write of ${writer.name}(${writer.tag}) to register ${key}`
      if (held.has(writer.tag))
        throw new Violation(PROPERTY, `${lacks}, and holds another write of that call`)
      if (isEarlier(writer)) throw new Violation(PROPERTY, `${lacks}, which was ordered before it began`)
    }
  }
  return held
}
