/** The properties of atomic multicast, checked over the order in which each group took its commands. */
import { type Command, entryDepthOf, type Tree } from '../../byzcast/index.js'
import { decodeValue } from '../../codec/index.js'
import { Violation } from './violation.js'

export type Orders = ReadonlyMap<string, readonly Command[]>

const nameOf = (tree: Tree, group: string, { id }: Command): string =>
  `${tree.ancestorOf(group, entryDepthOf(id))}/${id}`

/** `isIssued` says whether some client made a call with this name and these arguments. */
export function checkMulticast(
  tree: Tree,
  orders: Orders,
  isIssued: (name: string, args: unknown[]) => boolean,
  isTried: (name: string) => boolean = () => false,
): void {
  const names = new Map(
    [...orders].map(([group, order]) => [group, order.map((each) => nameOf(tree, group, each))]),
  )
  const taken = new Map([...names].map(([group, order]) => [group, new Set(order)]))
  const byTag = new Map<unknown, string>()
  const byOrigin = new Map<string, string>()
  for (const [group, order] of orders) {
    if (taken.get(group)!.size < order.length)
      throw new Violation('integrity', `${group} took a command twice`)
    for (const command of order) {
      const name = nameOf(tree, group, command)
      const depth = tree.depthOf(group)
      if (!command.destinations.some((each) => tree.ancestorOf(each, depth) === group)) {
        throw new Violation('integrity', `${group} is not on the route of ${name}`)
      }
      const missed = command.destinations.find((each) => !taken.get(each)!.has(name))
      if (missed !== undefined) throw new Violation('agreement', `${name} reached ${group} and not ${missed}`)
      // A shelf command may take many tries. That it took effect once shows in the values that it leaves.
      if (command.name.startsWith('@') || isTried(command.name)) continue
      const args = decodeValue(command.args) as unknown[]
      const tag = args.find((argument) => typeof argument === 'number') ?? NaN
      const call = `${command.name}(${tag})`
      if (!command.issued && !isIssued(command.name, args))
        throw new Violation('integrity', `no client made ${call}`)
      const origin = `${name.split('/')[0]} ${command.origin?.session} ${command.origin?.number}`
      // A hostile client may send one call under two numbers, and then it has made two calls.
      const isRepeat = tag > 0 && (byTag.get(call) ?? name) !== name
      if (isRepeat || (command.origin && (byOrigin.get(origin) ?? name) !== name)) {
        throw new Violation('exactly once', `${call} ran twice`)
      }
      byTag.set(call, name)
      byOrigin.set(origin, name)
    }
  }
  checkPrefixOrder(names)
  checkAcyclicOrder([...names.values()])
  checkVersions(orders)
}

function checkPrefixOrder(names: ReadonlyMap<string, readonly string[]>): void {
  const shared = (order: readonly string[], other: ReadonlySet<string>): string =>
    order.filter((name) => other.has(name)).join()
  for (const [first, a] of names) {
    for (const [second, b] of names) {
      if (first < second && shared(a, new Set(b)) !== shared(b, new Set(a))) {
        throw new Violation('prefix order', `${first} and ${second} order their common commands differently`)
      }
    }
  }
}

/** Takes out, again and again, a command that is next in every order that holds it. */
function checkAcyclicOrder(orders: readonly (readonly string[])[]): void {
  const rests = orders.map((order) => new Set(order))
  const headOf = ([head]: ReadonlySet<string>): string | undefined => head
  for (;;) {
    const heads = rests.flatMap((rest) => headOf(rest) ?? [])
    if (heads.length === 0) return
    const next = heads.find((head) => rests.every((rest) => !rest.has(head) || headOf(rest) === head))
    if (next === undefined) throw new Violation('acyclic order', `${heads.join(', ')} wait for each other`)
    for (const rest of rests) rest.delete(next)
  }
}

function checkVersions(orders: Orders): void {
  for (const [group, order] of orders) {
    if (order.some(({ version }, index) => version < (order[index - 1]?.version ?? 0))) {
      throw new Violation('one version', `${group} took a command of the old version after the upgrade`)
    }
  }
}
