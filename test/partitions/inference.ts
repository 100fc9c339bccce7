// Compiled, never run, by authoring.test.ts.
import {
  application,
  type ApplicationSource,
  command,
  type CommandsOf,
  defineApplication,
  defineCommand,
  defineMulticast,
  type FinalOf,
  multicast,
  type PartOf,
  range,
  type Reduced,
  table,
} from 'byzgrove'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function holds<T extends true>(): T

@application({ name: 'typed', version: 1 })
export class Typed {
  cells = table<number>('cells')

  @command({
    writes: (id, amount) => {
      holds<Same<[typeof id, typeof amount], [string, number]>>()
      return [id, [id, amount]]
    },
  })
  add(id: string, amount: number): void {
    this.cells.set(id, amount)
    // @ts-expect-error The table holds numbers.
    this.cells.set(id, id)
  }

  // @ts-expect-error A boolean is no key.
  @command({ reads: (flag) => [flag] })
  flagged(flag: boolean): boolean {
    return flag
  }

  @multicast({
    reads: () => [range()],
    reduce: (parts) => {
      holds<Same<typeof parts, number[][]>>()
      return parts.flat()
    },
    finish: (all) => all.join(),
  })
  listed(): Reduced<number[], string> {
    return [1]
  }

  // @ts-expect-error The return type does not name what `finish` gives.
  @multicast({ reduce: (parts) => parts[0], finish: (total) => `${total}` })
  unnamed(): number {
    return 1
  }

  @multicast({ reduce: (parts) => parts.find((part) => part !== undefined), finish: (found) => !!found })
  search(): Reduced<string | undefined, boolean> {
    return undefined
  }
}

export const plain = defineApplication({
  name: 'plain',
  version: 1,
  commands: {
    get: defineCommand({ reads: (id) => [id.toLowerCase()] }, (id: string) => id.length),
    count: defineMulticast({ reduce: (parts) => parts.reduce((a, b) => a + b) }, (): number => 1),
  },
})

export const sources: ApplicationSource[] = [Typed, plain]

holds<Same<keyof CommandsOf<typeof Typed>, 'add' | 'flagged' | 'listed' | 'unnamed' | 'search'>>()
holds<Same<CommandsOf<typeof plain>['get'], (id: string) => number>>()
holds<Same<FinalOf<ReturnType<Typed['listed']>>, string>>()
holds<Same<PartOf<ReturnType<Typed['search']>>, string | undefined>>()
holds<Same<FinalOf<Reduced<boolean, undefined>>, undefined>>()
holds<Same<FinalOf<Record<string, number>>, Record<string, number>>>()
holds<Same<[FinalOf<void>, FinalOf<undefined>, PartOf<number | null>], [void, undefined, number | null]>>()
