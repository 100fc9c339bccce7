import { type ChildProcess, spawn } from 'node:child_process'
import { closeSync, mkdirSync, openSync } from 'node:fs'
import { join } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import { inPackage } from '../package.js'
import { endedInApplication } from '../safeguards/index.js'
import type { ClusterFolder } from './folder.js'

/** What `byzgrove replica` tells a parent that gave it a channel. */
export type ChildMessage = { kind: 'listening' } | { kind: 'failed'; code: string; message: string }

const CLI = inPackage('dist/bin/byzgrove.js')
const KILL_AFTER_MS = 5000
/** The signals by which someone stops a process on purpose. */
const DELIBERATE: readonly (string | null)[] = ['SIGKILL', 'SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT']

export interface SpawnOptions {
  /** More arguments for `byzgrove replica`. */
  readonly replicaArguments?: readonly string[]
  /** Arguments for Node itself, such as `--cpu-prof`. */
  readonly nodeArguments?: readonly string[]
}

/** One `byzgrove replica` that this process started. It stops by itself if this process dies. */
export class ReplicaProcess {
  readonly logFile: string
  /** Rejects with the reason if it exits first. */
  readonly listening: Promise<void>
  /** Resolves with the reason. */
  readonly exited: Promise<ByzgroveError>
  /** Whether it has exited, and application code is the likely cause. */
  wasEndedByCode = false
  private readonly child: ChildProcess

  constructor(
    folder: ClusterFolder,
    readonly id: string,
    { replicaArguments = [], nodeArguments = [] }: SpawnOptions,
  ) {
    mkdirSync(folder.logs, { recursive: true })
    this.logFile = join(folder.logs, `${id}.log`)
    const log = openSync(this.logFile, 'a')
    const command = [...nodeArguments, CLI, 'replica', '--dir', folder.path, '--id', id, ...replicaArguments]
    const child = (this.child = spawn(process.execPath, command, { stdio: ['ignore', log, log, 'ipc'] }))
    closeSync(log)
    let failure: ByzgroveError | undefined
    child.on('message', (message: ChildMessage) => {
      if (message.kind === 'failed') failure = new ByzgroveError(message.code, `${id}: ${message.message}`)
    })
    this.exited = new Promise((resolve) => {
      child.on('error', (error) => resolve(new ByzgroveError('replica-stopped', `${id}: ${error.message}`)))
      child.on('close', (code, signal) => {
        this.wasEndedByCode =
          !failure && !DELIBERATE.includes(signal) && endedInApplication(folder.dataOf(id))
        const how = signal
          ? `was killed by ${signal}`
          : code === 0
            ? 'has stopped'
            : `failed. See ${this.logFile}`
        resolve(failure ?? new ByzgroveError('replica-stopped', `${id} ${how}.`))
      })
    })
    this.listening = new Promise((resolve, reject) => {
      child.on('message', (message: ChildMessage) => message.kind === 'listening' && resolve())
      void this.exited.then(reject)
    })
    this.listening.catch(() => {})
  }

  get pid(): number | undefined {
    return this.child.pid
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal)
  }

  async stop(): Promise<void> {
    this.signal('SIGTERM')
    const timer = setTimeout(() => this.signal('SIGKILL'), KILL_AFTER_MS)
    await this.exited
    clearTimeout(timer)
  }
}
