/** A claim covers every table, so a workload with tables of its own has an application of its own, in this folder. */
const FOLDERS = new Map([
  ['bank-discovered', 'discovery/'],
  ['bank-idempotent', 'discovery/'],
  ['unique-index', 'discovery/'],
  ['tpc-c', 'tpc-c/'],
])

/** Where under `bench/` a built-in workload's application lies. */
export const folderOf = (workload: string): string => FOLDERS.get(workload) ?? ''
