import type { Application, WorkerPool } from '../../partitions/index.js'
import { type Environment, environmentOf, isSameEnvironment, type Settings } from '../../wire/index.js'

/** The application's versions as they are loaded in one environment, and workers that run in the same. */
export interface LoadedProgram {
  readonly applications: readonly Application[]
  readonly workers: WorkerPool
}

/** Puts the process in an environment. `done` may be called at once, and gets nothing if what is loaded still holds. */
export type EnterEnvironment = (environment: Environment, done: (program?: LoadedProgram) => void) => void

/**
 * Keeps the process in the environment that its machine's settings name. Modules compute values as they are loaded,
 * so a change means loading the application again, and a new machine.
 */
export class Loader {
  /** Absent while one is being entered. */
  private entered: Environment | undefined
  /** The last settings that were found to name it. */
  private suited: Settings | undefined
  private isEntering = false

  constructor(
    private readonly enter: EnterEnvironment | undefined,
    private readonly onEntered: (program: LoadedProgram | undefined) => void,
  ) {}

  suits(settings: Settings): boolean {
    if (!this.enter || settings === this.suited) return true
    if (!this.entered || !isSameEnvironment(this.entered, environmentOf(settings))) return false
    this.suited = settings
    return true
  }

  /** Call only while nothing runs, and the disk holds all that the machine has done. */
  follow(settings: Settings): void {
    if (this.isEntering || this.suits(settings)) return
    const environment = environmentOf(settings)
    this.isEntering = true
    this.entered = this.suited = undefined
    this.enter!(environment, (program) => {
      this.isEntering = false
      this.entered = environment
      this.onEntered(program)
    })
  }
}
