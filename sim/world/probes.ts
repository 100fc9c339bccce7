import type { Probe } from '../../replica/index.js'

/** Tells two probes of everything. Hooks are looked up at each call, since a check may drop its own. */
export function joinProbes(first: Probe, second: Probe = {}): Required<Probe> {
  const both = [first, second]
  return {
    applying: (...told) => both.forEach((probe) => probe.applying?.(...told)),
    ordered: (...told) => both.forEach((probe) => probe.ordered?.(...told)),
    sealed: (...told) => both.forEach((probe) => probe.sealed?.(...told)),
    checkpointed: (...told) => both.forEach((probe) => probe.checkpointed?.(...told)),
    hinted: (...told) => both.forEach((probe) => probe.hinted?.(...told)),
    unheard: (...told) => both.forEach((probe) => probe.unheard?.(...told)),
  }
}
