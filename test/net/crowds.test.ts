import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { expect, onTestFinished, test } from 'vitest'
import { bytes, client, replica, until } from './parties.js'

test('12 replicas and 100 clients that start together on one host all connect (failure 28)', async () => {
  const replicas = await Promise.all(Array.from({ length: 12 }, () => replica()))
  const callers = await Promise.all(Array.from({ length: 100 }, () => client(replicas)))
  for (const each of replicas) each.setPeers(replicas)
  for (const caller of callers) caller.open(replicas.slice(0, 4).map(({ key }) => key))
  await until(() => replicas.every((each) => each.stats().connectedPeers === 11))
  await until(() => replicas.slice(0, 4).every((each) => each.stats().clients === 100))
  for (const from of replicas) for (const to of replicas) if (to !== from) from.send(to.key, bytes('hi'))
  await until(() => replicas.every(({ inbox }) => inbox.length === 11))
  expect(callers.flatMap(({ refusals }) => refusals)).toEqual([])
})

test('heap and handles level off as clients come and go, and the process then exits (failure 30)', async () => {
  const cwd = fileURLToPath(new URL('.', import.meta.url))
  const [script] = buildSync({
    entryPoints: [`${cwd}churn.ts`],
    bundle: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    write: false,
  }).outputFiles
  const child = spawn(process.execPath, ['--expose-gc', '--input-type=module'], { cwd })
  onTestFinished(() => void child.kill('SIGKILL'))
  child.stdin.end(script.text)
  let [output, errors] = ['', '']
  child.stdout.on('data', (chunk) => (output += chunk))
  child.stderr.on('data', (chunk) => (errors += chunk))
  expect([await once(child, 'close'), errors]).toEqual([[0, null], ''])
  const { early, late, connections, left } = JSON.parse(output)
  expect(late.handles).toEqual(early.handles)
  expect(late.stats).toMatchObject({ clients: 0, handshakes: 0, streams: 0, clientHeldBytes: 0 })
  // One connection that was kept would hold tens of kilobytes.
  expect((late.heapBytes - early.heapBytes) / connections).toBeLessThan(5000)
  expect(left).toEqual([])
})
