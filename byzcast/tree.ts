import { assert } from '../base/index.js'

/** The shape of a cluster. Groups are given with each parent before its children. */
export class Tree {
  readonly names: readonly string[]
  /** Each group's ancestors from the root down, ending with itself. */
  private readonly paths = new Map<string, readonly string[]>()
  private readonly children = new Map<string, string[]>()

  constructor(groups: readonly { readonly name: string; readonly parent?: string }[]) {
    this.names = groups.map(({ name }) => name)
    for (const { name, parent } of groups) {
      const above = parent === undefined ? [] : this.paths.get(parent)
      assert(above, 'a parent is listed before its children')
      this.paths.set(name, [...above, name])
      this.children.set(name, [])
      if (parent !== undefined) this.children.get(parent)!.push(name)
    }
  }

  get root(): string {
    return this.names[0]!
  }

  depthOf(group: string): number {
    return this.paths.get(group)!.length - 1
  }

  ancestorOf(group: string, depth: number): string | undefined {
    return this.paths.get(group)?.[depth]
  }

  parentOf(group: string): string | undefined {
    return this.paths.get(group)!.at(-2)
  }

  neighboursOf(group: string): string[] {
    const parent = this.parentOf(group)
    return [...(parent === undefined ? [] : [parent]), ...this.children.get(group)!]
  }

  /** The neighbour of `from` on the way to another group. */
  nextHop(from: string, to: string): string {
    const depth = this.depthOf(from)
    return this.ancestorOf(to, depth) === from ? this.ancestorOf(to, depth + 1)! : this.parentOf(from)!
  }

  /** The lowest common ancestor, where a command for these destinations enters. */
  entryFor(destinations: readonly string[]): string {
    if (destinations.length === 1) return destinations[0]!
    const first = this.paths.get(destinations[0]!)!
    let depth = first.length - 1
    for (const name of destinations) {
      const path = this.paths.get(name)!
      while (path[depth] !== first[depth]) depth--
    }
    return first[depth]!
  }

  /** The children of a group that lead to a destination, in the order of the cluster file. */
  childrenToward(group: string, destinations: readonly string[]): readonly string[] {
    const depth = this.depthOf(group) + 1
    const children = this.children.get(group)!
    const leads = (child: string): boolean =>
      destinations.some((name) => this.ancestorOf(name, depth) === child)
    return children.every(leads) ? children : children.filter(leads)
  }
}
