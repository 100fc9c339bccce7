import type { Call } from './call.js'

/** Listens once to each signal, however many calls carry it, and only while one of them waits. */
export class Aborts {
  private readonly signals = new Map<AbortSignal, { calls: Set<Call>; abort: () => void }>()

  constructor(private readonly onAbort: (call: Call, reason: unknown) => void) {}

  add(call: Call): void {
    const { signal } = call.request
    if (!signal) return
    let watched = this.signals.get(signal)
    if (!watched) {
      const calls = new Set<Call>()
      const abort = (): void => calls.forEach((each) => this.onAbort(each, signal.reason))
      this.signals.set(signal, (watched = { calls, abort }))
      signal.addEventListener('abort', abort)
    }
    watched.calls.add(call)
  }

  delete(call: Call): void {
    const { signal } = call.request
    if (!signal) return
    const watched = this.signals.get(signal)
    if (!watched?.calls.delete(call) || watched.calls.size > 0) return
    signal.removeEventListener('abort', watched.abort)
    this.signals.delete(signal)
  }
}
