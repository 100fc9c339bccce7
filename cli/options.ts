/** Parsers and options that several commands share. */
import { type Command, InvalidArgumentError } from 'commander'

export function number(min: number, max: number, whole = true): (text: string) => number {
  return (text) => {
    const value = text.trim() === '' ? NaN : Number(text)
    if (value >= min && value <= max && (!whole || Number.isInteger(value))) return value
    throw new InvalidArgumentError(`Give a ${whole ? 'whole ' : ''}number from ${min} to ${max}.`)
  }
}

export const workerCount = number(0, 64)
export const seconds = number(0.001, 86_400, false)

export const withTarget = (command: Command): Command =>
  command
    .option('--dir <folder>', 'the folder that `up` was given (default: data)')
    .option('--cluster <file>', 'a cluster file, in place of --dir')
    .option('--key <file>', "your private key (default: the folder's client.key)")

/** Loads a command's code only when it runs, which keeps the others quick to start. */
export function lazily<Arguments extends unknown[]>(
  load: () => Promise<(...args: Arguments) => unknown>,
): (...args: Arguments) => Promise<void> {
  return async (...args) => void (await (await load())(...args))
}

export const ACCEPT_CODE = [
  '--accept-code <digest...>',
  'run edited code of a version that has already run here; the refusal gives its digest',
] as const
