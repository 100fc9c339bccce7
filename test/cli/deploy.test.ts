import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { validate as lintDockerfile } from 'dockerfile-utils'
import { StatefulSet } from 'kubernetes-models/apps/v1/StatefulSet'
import { Job } from 'kubernetes-models/batch/v1/Job'
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1/PodDisruptionBudget'
import { PersistentVolumeClaim } from 'kubernetes-models/v1/PersistentVolumeClaim'
import { Service } from 'kubernetes-models/v1/Service'
import { afterAll, describe, expect, test } from 'vitest'
import { parse, parseAllDocuments, stringify } from 'yaml'
import { blueprintOf, slugOf } from '../../cli/deploy/blueprint.js'
import { compose } from '../../cli/deploy/compose.js'
import { kubernetes } from '../../cli/deploy/kubernetes.js'
import { systemd } from '../../cli/deploy/systemd.js'
import { formatClusterFile, readClusterFile, toCluster } from '../../config/index.js'
import { createKeyring } from '../../crypto/index.js'

const HOSTILE = '%n ${HOME} $(id) "x": #\\'
const folder = mkdtempSync(join(tmpdir(), 'byzgrove-deploy-'))
afterAll(() => rmSync(folder, { recursive: true }))

function read(text: string) {
  writeFileSync(join(folder, 'cluster.yaml'), text)
  return readClusterFile(join(folder, 'cluster.yaml'), { requireApp: false }).file
}

/** A group named `no`, of 4 with f = 1, above one named `West_2`, of 7 with f = 2. */
function clusterOf(addressOf = (index: number) => `node${index}:${7100 + index}`, fields = {}) {
  const replicas = Array.from({ length: 11 }, (_, index) => ({
    address: addressOf(index),
    key: createKeyring(new Uint8Array(32).fill(index + 1)).publicKey,
    zone: `zone ${index % 4}`,
  }))
  const tree = {
    no: { replicas: replicas.slice(0, 4), children: { West_2: { f: 2, replicas: replicas.slice(4) } } },
  }
  return read(stringify({ name: HOSTILE, tree, ...fields }))
}

const objectsIn = (text: string) => parseAllDocuments(text, { version: '1.1' }).map((each) => each.toJS())

test('names become distinct DNS labels', () => {
  const names = ['bank', 'Bank', 'b_ank', 'b-ank', '9', '-', '銀行', HOSTILE, 'a'.repeat(63), 'a'.repeat(64)]
  const slugs = names.map((name) => slugOf(name))
  for (const slug of slugs) expect(slug).toMatch(/^[a-z]([a-z0-9-]{0,22}[a-z0-9])?$/)
  expect(new Set(slugs).size).toBe(names.length)
  expect(slugs[0]).toBe('bank')
})

test('a deployment runs only the replicas that are picked, by id or zone', () => {
  const { seats } = blueprintOf(clusterOf(), ['zone 1', 'no-0'])
  expect(seats.map(({ id }) => id)).toEqual(['no-0', 'no-1', 'West_2-1', 'West_2-5'])
})

test('what cannot work is refused with the reason', () => {
  expect(() => blueprintOf(read('name: a\ntree: { main: {} }'))).toThrow(/lists no replicas/)
  expect(() => blueprintOf(clusterOf(undefined, { storage: 'memory' }))).toThrow(/storage: memory/)
  expect(() => blueprintOf(clusterOf(), ['nowhere'])).toThrow(/id or zone "nowhere"/)
  expect(() => compose(blueprintOf(clusterOf((index) => `localhost:${7100 + index}`)))).toThrow(/loopback/)
  expect(() => compose(blueprintOf(clusterOf((index) => `192.0.2.${index + 1}:7100`)))).toThrow(/--only/)
  expect(() => kubernetes(blueprintOf(clusterOf((index) => `node:${7100 + index}`)))).toThrow(
    /share the Service/,
  )
})

test.each([compose, kubernetes, systemd])('%o leaves --first-boot out of all that restarts', (render) => {
  const { files, steps, file } = render(blueprintOf(clusterOf()))
  for (const [path, content] of Object.entries(files)) {
    expect(content.includes('--first-boot'), path).toBe(path.startsWith('first-boot/'))
    if (path.startsWith('first-boot/')) expect(content).toContain('--and-exit')
  }
  expect(steps.join('\n')).toContain('first-boot')
  expect(steps.join('\n')).not.toContain('$')
  expect(read(formatClusterFile(file))).toEqual(file)
})

describe('Compose', () => {
  test('gives each replica its own key, volume, name and port', () => {
    const { files, file, warnings } = compose(blueprintOf(clusterOf()))
    const { services, secrets, volumes } = parse(files['compose.yaml'])
    expect(Object.keys(services)).toHaveLength(11)
    expect(Object.keys(volumes)).toEqual(Object.keys(services))
    expect(services['no-1']).toMatchObject({
      secrets: [{ source: 'no-1' }],
      volumes: ['no-1:/data'],
      networks: { default: { aliases: ['node1'] } },
      ports: [{ target: 7101, published: '7101' }],
    })
    expect(secrets['no-1']).toEqual({ file: '${BYZGROVE_KEYS:-./keys}/no-1.key' })
    expect(files['compose.yaml']).not.toContain('HOME')
    expect(toCluster(file).groups[0].replicas[1]).toMatchObject({ listen: '/ip4/0.0.0.0/tcp/7101' })
    expect(warnings).toEqual([])
  })

  test('does not publish one port twice', () => {
    const { files, warnings } = compose(blueprintOf(clusterOf((index) => `node${index}:7100`)))
    expect(parse(files['compose.yaml']).services['no-1'].ports).toEqual([])
    expect(warnings).toEqual([expect.stringContaining('share a port')])
  })

  test('has a Dockerfile that lints clean and copies only the release', () => {
    const { Dockerfile } = compose(blueprintOf(clusterOf())).files
    expect(lintDockerfile(Dockerfile)).toEqual([])
    expect(Dockerfile.match(/^(COPY|ADD) \S+/gm)).toEqual(['COPY release/package.json', 'COPY release/'])
  })
})

describe('Kubernetes', () => {
  const addressOf = (index: number) => (index === 0 ? 'a.example.org:9100' : `node${index}.shop.svc:7100`)
  const { files } = kubernetes(blueprintOf(clusterOf(addressOf)))
  const objects = [...objectsIn(files['kubernetes.yaml']), ...objectsIn(files['first-boot/jobs.yaml'])]
  const ofKind = (kind: string) => objects.filter((each) => each.kind === kind)

  test('every object fits the schema of the API', () => {
    const models = { StatefulSet, Service, PodDisruptionBudget, Job, PersistentVolumeClaim }
    expect(objects).toHaveLength(4 * 11 + 2)
    for (const object of objects) {
      new models[object.kind](object).validate()
      expect(object.metadata.name).toMatch(/^[a-z][a-z0-9-]*[a-z0-9]$/)
      if (object.kind !== 'PersistentVolumeClaim') expect(object.metadata.name.length).toBeLessThanOrEqual(63)
    }
  })

  test('each group is kept apart, and may lose f pods', () => {
    const covered = ofKind('PodDisruptionBudget').map(({ spec }) => {
      const sets = ofKind('StatefulSet').filter((set) =>
        Object.entries(spec.selector.matchLabels).every(
          ([k, v]) => set.spec.template.metadata.labels[k] === v,
        ),
      )
      for (const set of sets) {
        expect(
          set.spec.template.spec.affinity.podAntiAffinity.requiredDuringSchedulingIgnoredDuringExecution,
        ).toEqual([{ labelSelector: spec.selector, topologyKey: 'kubernetes.io/hostname' }])
      }
      return [sets.length, spec.maxUnavailable]
    })
    expect(covered).toEqual([
      [4, 1],
      [7, 2],
    ])
  })

  test('each pod mounts its own key, and the volume that its first boot set up', () => {
    const secrets = ofKind('StatefulSet').map(({ spec }) => spec.template.spec.volumes[0].secret.secretName)
    expect(new Set(secrets).size).toBe(11)
    expect(
      ofKind('Job').map(({ spec }) => spec.template.spec.volumes.at(-1).persistentVolumeClaim.claimName),
    ).toEqual(
      ofKind('StatefulSet').map(
        ({ metadata, spec }) => `${spec.volumeClaimTemplates[0].metadata.name}-${metadata.name}-0`,
      ),
    )
  })

  test('each address leads to a Service, even before its pod is ready', () => {
    const [outer, inner] = ofKind('Service')
    expect(outer.spec).toMatchObject({ type: 'LoadBalancer', ports: [{ port: 9100 }] })
    expect(inner).toMatchObject({ metadata: { name: 'node1' }, spec: { publishNotReadyAddresses: true } })
    const { ports } = ofKind('StatefulSet')[0].spec.template.spec.containers[0]
    expect(ports.map(({ containerPort }) => containerPort)).toEqual([9100, 9101])
  })
})

describe('systemd', () => {
  const { files } = systemd(blueprintOf(clusterOf(), ['West_2-0']))
  const [unit, firstBoot] = Object.values(files)

  test("the cluster's name stays text, and nothing can enable the first boot", () => {
    expect(unit).toContain('Description=Byzgrove cluster %%n ${HOME} $(id) "x": #\\, replica West_2-0\n')
    expect(unit.split('HOME')).toHaveLength(2)
    expect(firstBoot).not.toMatch(/\[Install\]|Restart=/)
  })

  test.runIf(!spawnSync('systemd-analyze', ['--version']).error)('systemd-analyze accepts the units', () => {
    const paths = Object.entries(files).map(([path, content]) => {
      writeFileSync(join(folder, basename(path)), content)
      return join(folder, basename(path))
    })
    const { status, stderr } = spawnSync('systemd-analyze', ['verify', ...paths], { encoding: 'utf8' })
    expect(stderr.split('\n').filter((line) => line.includes('byzgrove'))).toEqual([])
    expect(status).toBe(0)
  })
})
