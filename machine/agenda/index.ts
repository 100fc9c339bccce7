/**
 * Work that commands leave behind: effects, follow-up commands and sagas.
 * The agenda only records effects. Each replica makes the outside calls itself, in `replica/effects/`.
 */
export { Agenda, type AgendaHost, type IssuedItem } from './agenda.js'
export { dueAtOf, isMidway, resultOf, type Task, taskCodec } from './task.js'
export { failureIn } from './askers.js'
export { mayNeedNextTry, nextTry } from './tries.js'
export {
  agreeingWith,
  FIRST_TRIAL_TASK,
  isAgreed,
  isHopeless,
  outcomeOf,
  type Verdict,
  verdictStatement,
} from './verdicts.js'
