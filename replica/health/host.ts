import type { Address } from '../../base/index.js'
import type { Consensus } from '../../bft/index.js'
import type { Committee } from '../../crypto/index.js'
import type { ApplierView } from '../apply/ports.js'
import type { Context } from '../context.js'
import type { RunSupervisor } from '../runs/supervisor.js'

/** The parts of a member that its health is judged from, in one epoch. */
export interface HealthHost {
  readonly context: Context
  readonly applier: ApplierView
  readonly supervisor: RunSupervisor
  readonly consensus: Consensus
  readonly committee: Committee
  readonly place: number
  readonly peers: readonly Address[]
}
