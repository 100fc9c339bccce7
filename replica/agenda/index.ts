/**
 * Work that commands leave behind: effects, follow-up commands and sagas.
 *
 * `agenda.ts` is replicated state, and moves only with the log. `performer.ts` is each replica's own:
 * it makes the outside calls, and gathers the signatures that bring their results into the log.
 */
export { Agenda, type AgendaHost } from './agenda.js'
export { type Outside, type OutsideRequest, Performer } from './performer.js'
export { isMidway, resultOf, taskCodec } from './task.js'
export { outcomeOf, verdictStatement } from './verdicts.js'
