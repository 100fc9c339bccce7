import { resolve } from 'node:path'
import { ByzgroveError } from '../../base/index.js'
import { describeSetting, differingTuning, drawTree, readClusterFile } from '../../config/index.js'
import { plural } from '../../config/problems.js'
import { describeEdit } from '../../runtime/code-record.js'
import {
  ClusterFolder,
  editedReleases,
  loadReleases,
  LocalCluster,
  prepareFolder,
} from '../../runtime/index.js'
import { adviceOn } from '../advice.js'
import { complain, print, shellWord, tell, untilStopped, warnOf } from '../output.js'

interface UpOptions {
  readonly dir: string
  readonly basePort?: number
  readonly workers?: number
}

export async function up(path: string, { dir, basePort, workers }: UpOptions): Promise<void> {
  let stopping = false
  const stopped = untilStopped().then(() => void (stopping = true))
  const { file: source, warnings } = readClusterFile(path)
  const releases = await loadReleases(source)
  warnOf(warnings)
  for (const warning of await adviceOn(releases)) complain('warning', warning)
  const folder = new ClusterFolder(dir)
  const isOwnFile = resolve(path) === folder.clusterFile
  const application = releases[0]!.application.name
  const file = await prepareFolder(source, folder, { application, basePort, isOwnFile })
  const edited = await editedReleases(folder, file, releases)
  if (stopping) return
  for (const release of edited) {
    const remedy = 'Undo the edit and upgrade to a new version, or pick another --dir to start afresh.'
    complain('warning', `${describeEdit(release, folder.path)} ${remedy}`)
  }
  for (const name of differingTuning(file.tuning, source.tuning)) {
    const fact = `tuning.${name} is ${source.tuning[name]} in ${path}, and the cluster runs with ${describeSetting(file.tuning, name)}.`
    complain('warning', `${fact} To change it, run \`byzgrove members tune\`.`)
  }
  let onAllGone!: (error: ByzgroveError) => void
  const allGone = new Promise<ByzgroveError>((done) => (onAllGone = done))
  const local = new LocalCluster(folder, file, {
    workers,
    replicaArguments: releases.flatMap(({ code }) => ['--accept-code', code.source]),
    onRestart: (reason) =>
      complain('warning', `${reason.message} It was running a command, and is started again.`),
    onExit(reason, stillRunning) {
      // Ctrl-C reaches the replicas as soon as it reaches this process.
      setTimeout(() => stopping || complain('warning', reason.message), 50).unref()
      if (stillRunning === 0) onAllGone(new ByzgroveError('replica-stopped', 'Every replica has stopped.'))
    },
  })
  process.stderr.write(`${drawTree(file)}\n`)
  void stopped.then(() => local.stop())
  try {
    await local.start()
  } catch (error) {
    if (!stopping) {
      await local.stop()
      throw error
    }
  }
  if (!stopping) {
    print(`ready: ${plural(local.processes.size, 'replica')} in ${plural(file.groups.length, 'group')}`)
    tell(`Try \`byzgrove status --dir ${shellWord(dir)}\`. Ctrl-C stops the cluster.`)
    const failure = await Promise.race([stopped, allGone])
    if (failure && !stopping) throw failure
  }
  await local.stop()
}
