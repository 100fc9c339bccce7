/** The local commands that wait outside the order, each for one holder: rule 11 of `index.ts`. */
import { append, NONE } from '../base/index.js'
import { type Infer, list, struct, uint } from '../codec/index.js'
import { type Command, commandCodec } from './items.js'

export const parkedCodec = list(struct({ holder: uint, command: commandCodec }), Number.MAX_SAFE_INTEGER)
export type ParkedRecord = Infer<typeof parkedCodec>

const byId = (a: Command, b: Command): number => a.id - b.id

export class Parking {
  size = 0
  private readonly byHolder = new Map<number, Command[]>()
  private freed: Command[] = []

  park(command: Command, holder: number): void {
    append(this.byHolder, holder, command)
    this.size++
  }

  /** The holder is settled or abandoned. */
  free(holder: number): void {
    if (this.byHolder.size === 0) return
    for (const command of this.byHolder.get(holder) ?? NONE) this.freed.push(command)
    this.byHolder.delete(holder)
  }

  freeAll(): void {
    for (const holder of this.byHolder.keys()) this.free(holder)
  }

  /** Oldest first. */
  takeFreed(): readonly Command[] {
    if (this.freed.length === 0) return NONE
    this.size -= this.freed.length
    return this.freed.splice(0).sort(byId)
  }

  /** Those that are freed must have been taken. */
  toRecord(): ParkedRecord {
    return [...this.byHolder]
      .flatMap(([holder, commands]) => commands.map((command) => ({ holder, command })))
      .sort((a, b) => byId(a.command, b.command))
  }
}
