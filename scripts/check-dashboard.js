// Drives the dashboard in headless Chromium: `npm run check:dashboard -- [folder for screenshots]`.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { delimiter, join, resolve } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { chromium } from 'playwright-core'
import { readClusterFile } from '../dist/config/index.js'
import { Sampler, serveDashboard } from '../dist/dashboard/index.js'
import { connect } from '../dist/index.js'
import { inspectCluster, loadApplication, withTemporaryCluster } from '../dist/runtime/index.js'

const ROOT = resolve(import.meta.dirname, '..')
const HOSTILE = `"'></title></svg><img src=x onerror="window.hacked=1"><script>window.hacked=1</script>`
const [screenshots] = process.argv.slice(2)

function findBrowser() {
  const names = ['chromium', 'chromium-browser', 'google-chrome']
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) =>
    names.map((name) => join(folder, name)),
  )
  const found = process.env.CHROMIUM ?? [...onPath, chromium.executablePath()].find(existsSync)
  if (found) return found
  console.error('error: No Chromium was found. Install it, or set CHROMIUM to its path.')
  process.exit(1)
}

/** Fails if the page asks any other origin for anything, breaks its own policy, or throws. */
async function withPage(browser, url, use) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } })
  const faults = []
  page.on('request', (request) => request.url().startsWith(`${url}/`) || faults.push(request.url()))
  page.on('pageerror', (error) => faults.push(error.message))
  page.on(
    'console',
    (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()),
  )
  await page.goto(url)
  await use(page)
  assert.deepEqual(faults, [])
  await page.close()
}

const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor()

async function capture(page, name) {
  if (screenshots) await page.screenshot({ path: join(screenshots, `${name}.png`), fullPage: true })
}

async function withLoad(local, use) {
  const { source } = await loadApplication(local.file.apps[0])
  const bank = await connect(source, { cluster: local.folder.clusterFile, key: local.folder.clientKey })
  let stopping = false
  const loops = Array.from({ length: 16 }, async (_, index) => {
    for (; !stopping; await sleep(100)) {
      await bank.call.deposit(`a${index}`, 2)
      await bank.call.transfer(`a${index}`, `z${index}`, 1)
    }
  })
  try {
    await use()
  } finally {
    stopping = true
    await Promise.all(loops).finally(() => bank.close())
  }
}

async function looksUnknown(page) {
  await page.locator('#stale').waitFor()
  assert.equal(await page.locator('#summary .pill').textContent(), 'Unknown')
  assert.equal(
    await page.locator('main').evaluate((main) => main.computedStyleMap().get('filter').toString()),
    'grayscale(1)',
  )
}

async function looksHealthy(page) {
  await shows(page, '#summary', /Healthy\s+12 of 12/)
  await page.locator('#stale').waitFor({ state: 'hidden' })
}

/** A server that hangs refuses no connection. */
async function checkPause(page, server) {
  server.kill('SIGSTOP')
  await looksUnknown(page)
  server.kill('SIGCONT')
  await looksHealthy(page)
}

/** The page must change around a selection, and under it too. */
async function checkSelections(page, local) {
  const select = (selector) =>
    page
      .locator(selector)
      .evaluate((element) => element.ownerDocument.getSelection().selectAllChildren(element))
  const selected = () => page.evaluate('getSelection().toString()')
  const kill = (id) => local.processes.get(id).signal('SIGKILL')
  await page.locator('h1').dblclick({ position: { x: 10, y: 10 } })
  kill('hub-3')
  await shows(page, '#summary', /Serving, with faults\s+11 of 12/)
  assert.equal((await selected()).trim(), 'bank')
  // This row loses cells, and keeps its address.
  await select('[data-replica="west-0"] td:last-child code')
  const address = await selected()
  assert.match(address, /127\.0\.0\.1/)
  kill('west-0')
  await shows(page, '[data-replica="west-0"]', 'down')
  assert.equal(await selected(), address)
  await select('body')
  kill('west-1')
  await shows(page, '#summary .pill.bad', 'No quorum in west')
  await shows(page, '#summary', '9 of 12')
  await shows(page, '.card.bad[data-group="west"]', 'no quorum')
}

async function checkStalledSampling(browser, local) {
  const open = await local.connect()
  const [statuses, committees] = [await inspectCluster(open, 3000), open.connection.committees()]
  await open.close()
  let stalledAtMs
  const snapshot = () =>
    new Sampler(local.cluster).add({
      timeMs: stalledAtMs ?? performance.now(),
      committees,
      statuses,
      evidence: [],
    })
  const server = await serveDashboard({ address: '127.0.0.1:0', snapshot })
  await withPage(browser, server.url, async (page) => {
    await looksHealthy(page)
    stalledAtMs = performance.now()
    await looksUnknown(page)
    await page.reload()
    await shows(page, 'body', 'has stopped sampling the cluster')
    stalledAtMs = undefined
    await looksHealthy(page)
  }).finally(() => server.close())
}

async function checkLiveCluster(browser, local) {
  const args = [join(ROOT, 'dist/bin/byzgrove.js'), 'dashboard', '--dir', local.folder.path, '--port', '0']
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit', 'ipc'] })
  const exited = once(child, 'exit')
  try {
    const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exited])
    assert.match(String(line), /^dashboard: http:\/\/127\.0\.0\.1:\d+$/)
    await withPage(browser, line.split(' ')[1], async (page) => {
      await shows(page, '#summary', /Healthy\s+12 of 12 replicas up/)
      assert.equal(await page.locator('.card').count(), 3)
      assert.equal(await page.locator('.dot.primary').count(), 3)
      await withLoad(local, async () => {
        await shows(page, '#throughput strong', /^[1-9]/)
        await shows(page, '#latency strong', /^\d/)
        // A screenshot is of more use once the charts have something to show.
        if (screenshots) await sleep(70_000)
        const primary = page.locator('tr[data-replica^="east"]', { hasText: 'primary' })
        const victim = await primary.getAttribute('data-replica')
        local.processes.get(victim).signal('SIGKILL')
        await shows(page, `[data-replica="${victim}"]`, 'down')
        await shows(page, `tr[data-replica^="east"]:not([data-replica="${victim}"])`, 'primary')
        await shows(page, '[data-group="east"]', 'degraded')
        if (screenshots) await sleep(25_000)
        await capture(page, 'dashboard')
        local.startReplica(victim)
        await shows(page, '#summary', /Healthy\s+12 of 12/)
      })
      await checkPause(page, child)
      await checkSelections(page, local)
      child.kill('SIGINT')
      assert.deepEqual(await exited, [0, null])
      await looksUnknown(page)
    })
  } finally {
    child.kill('SIGKILL')
  }
}

async function checkHostileText(browser, local) {
  const open = await local.connect()
  const [real, committees] = [await inspectCluster(open, 3000), open.connection.committees()]
  await open.close()
  const groups = local.cluster.groups.map((group) => ({ ...group, from: group.from && HOSTILE }))
  const statuses = real.map((status) => ({ ...status, id: HOSTILE, address: HOSTILE, problem: HOSTILE }))
  const evidence = [{ replica: HOSTILE, key: real[1].key, epoch: 0, view: 1, position: 2 }]
  const sample = { committees, statuses, evidence }
  let name = HOSTILE
  const snapshot = () =>
    new Sampler({ name, partitioning: 'range', groups }).add({ ...sample, timeMs: performance.now() })
  const server = await serveDashboard({ address: '127.0.0.1:0', snapshot })
  await withPage(browser, server.url, async (page) => {
    assert.equal(await page.locator('h1').textContent(), HOSTILE)
    name = `later ${HOSTILE}`
    await shows(page, 'h1', name)
    for (const selector of ['#evidence li', 'tbody th', '.problem']) await shows(page, selector, HOSTILE)
    assert.equal(await page.locator('img, script').count(), 2)
    assert.equal(await page.evaluate('window.hacked'), undefined)
    await page.emulateMedia({ colorScheme: 'dark' })
    await capture(page, 'hostile')
    await page.setViewportSize({ width: 420, height: 800 })
    assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 420)
  }).finally(() => server.close())
}

const { file } = readClusterFile(join(ROOT, 'examples/bank/cluster.yaml'))
const browser = await chromium.launch({ executablePath: findBrowser() })
try {
  await withTemporaryCluster(file, { workers: 0 }, async (local) => {
    await checkStalledSampling(browser, local)
    console.log('The page does not look healthy once sampling has stopped.')
    await checkLiveCluster(browser, local)
    console.log('The page follows load, a failover, a restart and a lost quorum, whatever is selected.')
    await checkHostileText(browser, local)
    console.log('Hostile text stays text.')
  })
} finally {
  await browser.close()
}
