import { inspect } from 'node:util'
import type { Machine } from './machine.js'
import type { Model, Operation } from './model.js'
import { isPlaced, type Prefix } from './prefix.js'
import type { Call, Timeline } from './timeline.js'

const MAX_LISTED = 8
const MAX_VALUE_CHARACTERS = 400

/** Where the search got stuck: the end of its longest order, the state there, and what did not fit. */
export function explain<State, Input, Output>(
  furthest: Prefix<State, Input, Output>,
  timeline: Timeline<Input, Output>,
  machine: Machine<State, Input, Output>,
): string {
  const { model } = machine
  const { state } = furthest
  const order: Call<Input, Output>[] = []
  for (let trail = furthest.trail; trail; trail = trail.previous) order.push(trail.call)
  order.reverse()
  const due = timeline.completed[furthest.due]
  const next = due ? [due, ...timeline.overlapping(due)].filter((call) => !isPlaced(call, furthest)) : []
  const misfits = next.filter(({ operation }) => machine.apply(state, operation) === undefined)

  const lines = [`The longest order found places ${order.length}${order.length > 0 ? ', ending with:' : '.'}`]
  for (const { operation } of order.slice(-MAX_LISTED)) lines.push(`  ${describe(operation, model)}`)
  lines.push(`The state there: ${show(state)}`)
  if (misfits.length > 0) lines.push('These could not come next:')
  for (const { operation } of misfits.slice(0, MAX_LISTED)) {
    lines.push(`  ${describe(operation, model)}`)
    lines.push(`    returned ${show(operation.output)}`)
    lines.push(`    expected ${show(model.step(state, operation.input).output)}`)
  }
  if (misfits.length > MAX_LISTED) lines.push(`  and ${misfits.length - MAX_LISTED} more`)
  if (misfits.length > 1) lines.push('The first of them returned first, and no order found gets past it.')
  return lines.join('\n')
}

function describe<Input, Output>(
  { client, input, start, end, output }: Operation<Input, Output>,
  model: Model<unknown, Input, Output>,
): string {
  const known = end !== undefined
  const text =
    model.describe?.(input, known ? output : undefined) ?? show(input) + (known ? ` -> ${show(output)}` : '')
  return `client ${client}, ${known ? `${start} to ${end}` : `from ${start}, outcome unknown`}: ${clip(text)}`
}

const show = (value: unknown): string =>
  clip(inspect(value, { depth: 6, breakLength: Infinity, compact: true }))

/** Keeps both ends, since values that grow by appending differ at the last. */
function clip(text: string): string {
  const half = MAX_VALUE_CHARACTERS / 2
  return text.length > MAX_VALUE_CHARACTERS ? `${text.slice(0, half)} ... ${text.slice(-half)}` : text
}
