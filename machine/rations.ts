/** The machine's part in rationing: it follows what the primary put in the log, and tells the host what calls cost. */
import { MAX_BATCH_ENTRIES } from '../bft/index.js'
import type { Pipeline } from '../byzcast/index.js'
import type { CallMessage, CallsRequest, EntryOf, Ration } from '../wire/index.js'
import type { SessionView } from './views.js'

/** Told in log order, as the work of all that came before some calls is done, and as theirs is. */
export interface Measurement {
  onStarted(): void
  onFinished(): void
}

export interface Accountant {
  /** A request is about to be taken. It has a ration only if that keeps out calls that could still run. */
  onRequest(session: SessionView, request: CallsRequest, ration: Ration | undefined): void
  /** This many of its calls, all of one command, are about to be taken. */
  onCalls(session: SessionView, name: string, calls: number): Measurement | undefined
}

/** Calls that are measured together. With fewer, measuring would add to the cost of cheap ones. */
const MEASURED_CALLS = 16

/** The rations in the entry with this id, which is the first of its batch, by the ids of their requests. */
export const rationsById = ({ rations }: EntryOf<'rations'>, id: number): Map<number, Ration> =>
  new Map(
    rations.filter(({ place }) => place < MAX_BATCH_ENTRIES).map((ration) => [id + ration.place, ration]),
  )

/** Has `take` take the calls at the places from `from` and below `to`, and measures them. */
export function takeMeasured(
  {
    accountant,
    pipeline,
    session,
  }: { accountant: Accountant | undefined; pipeline: Pipeline; session: SessionView },
  calls: readonly CallMessage[],
  [from, to]: readonly [number, number],
  take: (place: number) => void,
): void {
  while (from < to) {
    const { name } = calls[from]!
    let end = from + 1
    while (end < Math.min(to, from + MEASURED_CALLS) && calls[end]!.name === name) end++
    const measurement = accountant?.onCalls(session, name, end - from)
    if (measurement) pipeline.after(undefined, () => measurement.onStarted())
    for (; from < end; from++) take(from)
    if (measurement) pipeline.after(undefined, () => measurement.onFinished())
  }
}
