/**
 * Steps, the measure of work that is the same on every replica. The loader has the application count one for each
 * call and each turn of a loop, and tables charge theirs here. The costs and shares decide outcomes, so they are
 * fixed with the protocol level.
 */
import { running } from './running.js'

/** Counted code does `--meter.left < 0 && meter.refill()`. Every copy of the package, and every bundle, shares it. */
interface Meter {
  /** Always a small whole number, which the engine counts fastest. */
  left: number
  refill(): void
}

/** What a table operation costs, besides one step for each byte of its key and value. */
const TABLE_STEPS = 200
const MIGRATION_FACTOR = 100
/** Declarations, validators and reducers hold up the main thread, so they get this part of a body's steps. */
const HOOK_SHARE = { divisor: 50, least: 1_000_000 } as const
const UNGUARDED_STEPS = 1 << 24

const shared = globalThis as { [key: symbol]: Meter | undefined }

export const meter: Meter = (shared[Symbol.for('byzgrove.steps.1')] ??= { left: 0, refill() {} })

function refill(isAtTable: boolean): void {
  if (running.scope?.refill) running.scope.refill(isAtTable)
  else meter.left = UNGUARDED_STEPS
}

meter.refill = (): void => refill(false)

export function chargeTable(bytes: number): void {
  if ((meter.left -= TABLE_STEPS + bytes) < 0) refill(true)
}

export const stepsOfMigration = (maxSteps: number): number => MIGRATION_FACTOR * maxSteps

export const stepsOfHook = (maxSteps: number): number =>
  Math.max(Math.floor(maxSteps / HOOK_SHARE.divisor), Math.min(maxSteps, HOOK_SHARE.least))
