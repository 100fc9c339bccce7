import { commandsOf } from '../../client/index.js'
import { drawTree, readClusterFile } from '../../config/index.js'
import { plural, printable } from '../../config/problems.js'
import { loadReleases } from '../../runtime/releases.js'
import { adviceOn } from '../advice.js'
import { complain, print, warnOf } from '../output.js'

export async function check(path: string): Promise<void> {
  const { file, warnings } = readClusterFile(path)
  const releases = await loadReleases(file)
  warnOf(warnings)
  for (const warning of await adviceOn(releases)) complain('warning', warning)
  print(drawTree(file))
  for (const { application } of releases) {
    const names = commandsOf(application).map(({ name }) => name)
    const heading = `${application.name} version ${application.version}, ${plural(names.length, 'command')}`
    print(`\n${printable(`${heading}: ${names.join(', ')}`)}`)
  }
}
