/** Each replica is a StatefulSet of one pod, because the pods of one set would all mount the same private key. */
import {
  type Blueprint,
  containerMetricsPort,
  type Deployment,
  FIRST_BOOT_NOTE,
  inContainers,
  refuse,
  type Seat,
  slugOf,
  toYaml,
} from './blueprint.js'
import { DATA_PATH, IMAGE_FILES, KEY_FOLDER, KEY_NAME, USER_ID } from './image.js'

type Labels = Record<string, string>

const CLAIM = { accessModes: ['ReadWriteOnce'], resources: { requests: { storage: '10Gi' } } }
/** A host name that only the cluster's own DNS answers: `name`, or `name.namespace.svc` and what follows. */
const SERVICE_HOST = /^([a-z](?:[a-z0-9-]*[a-z0-9])?)(?:\.[^.]+\.svc(?:\..*)?)?$/

// Kubernetes appends 11 characters to a StatefulSet's name, in a label of at most 63.
const nameOf = ({ slug }: Blueprint, { id }: Seat): string => `${slug}-${slugOf(id, 27)}`
const innerNameOf = ({ endpoint }: Seat): string | undefined =>
  endpoint.protocol.startsWith('dns') ? SERVICE_HOST.exec(endpoint.host)?.[1] : undefined
const serviceNameOf = (blueprint: Blueprint, seat: Seat): string =>
  innerNameOf(seat) ?? nameOf(blueprint, seat)

const groupLabels = ({ slug }: Blueprint, { group }: Seat): Labels => ({
  'app.kubernetes.io/name': 'byzgrove',
  'app.kubernetes.io/instance': slug,
  'byzgrove/group': slugOf(group, 63),
})
const replicaLabels = (blueprint: Blueprint, seat: Seat): Labels => ({
  ...groupLabels(blueprint, seat),
  'byzgrove/replica': slugOf(seat.id, 63),
})

const toDocuments = (objects: readonly unknown[]): string => objects.map(toYaml).join('---\n')

export function kubernetes(blueprint: Blueprint): Deployment {
  const { seats, image } = blueprint
  const file = inContainers(blueprint, (seat) => `0.0.0.0:${containerMetricsPort(seat)}`)
  const services = seats.map((seat) => serviceNameOf(blueprint, seat))
  const twice = services.find((name, index) => services.indexOf(name) !== index)
  if (twice !== undefined)
    refuse(`Two replicas would share the Service ${twice}. Give each its own host name.`)
  const firstOfEachGroup = seats.filter((seat) => seat === seats.find(({ group }) => group === seat.group))
  const outer = seats.filter((seat) => innerNameOf(seat) === undefined).map(({ id }) => id)
  const warnings: string[] = []
  if (outer.length > 0) {
    warnings.push(
      `The address of each of ${outer.join(', ')} must lead to its Service, which is a LoadBalancer.`,
    )
  }
  if (!image.includes('/')) warnings.push(`Nodes cannot pull ${image}. Name your registry with --image.`)
  return {
    file,
    files: {
      ...IMAGE_FILES,
      'kubernetes.yaml': toDocuments([
        ...seats.flatMap((seat) => [service(blueprint, seat), statefulSet(blueprint, seat)]),
        ...firstOfEachGroup.map((seat) => budget(blueprint, seat)),
      ]),
      // In a folder of its own, so that applying the whole output folder leaves it out.
      'first-boot/jobs.yaml': `${FIRST_BOOT_NOTE}\n${toDocuments(seats.flatMap((seat) => firstBoot(blueprint, seat)))}`,
    },
    steps: [
      `docker build -t ${image} .`,
      ...(image.includes('/') ? [`docker push ${image}`] : []),
      ...seats.map(
        (seat) =>
          `kubectl create secret generic ${nameOf(blueprint, seat)} --from-file=${KEY_NAME}=keys/${seat.id}.key`,
      ),
      FIRST_BOOT_NOTE,
      'kubectl create -f first-boot/jobs.yaml',
      `kubectl wait --for=condition=complete --timeout=10m job -l byzgrove/first-boot=${blueprint.slug}`,
      `kubectl delete job -l byzgrove/first-boot=${blueprint.slug}`,
      '# Then start the replicas.',
      'kubectl apply -f kubernetes.yaml',
    ],
    warnings,
  }
}

function service(blueprint: Blueprint, seat: Seat): unknown {
  return {
    apiVersion: 'v1',
    kind: 'Service',
    metadata: { name: serviceNameOf(blueprint, seat), labels: replicaLabels(blueprint, seat) },
    spec: {
      type: innerNameOf(seat) === undefined ? 'LoadBalancer' : 'ClusterIP',
      // A replica is ready only once it is linked to a quorum, so it must be reachable before that.
      publishNotReadyAddresses: true,
      selector: replicaLabels(blueprint, seat),
      ports: [{ name: 'peers', port: seat.endpoint.port, targetPort: 'peers' }],
    },
  }
}

function pod(blueprint: Blueprint, seat: Seat, container: object, volumes: readonly object[] = []): object {
  return {
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    securityContext: {
      runAsNonRoot: true,
      runAsUser: USER_ID,
      runAsGroup: USER_ID,
      fsGroup: USER_ID,
      seccompProfile: { type: 'RuntimeDefault' },
    },
    containers: [
      {
        name: 'replica',
        image: blueprint.image,
        ...container,
        resources: { requests: { cpu: '500m', memory: '512Mi' } },
        securityContext: {
          allowPrivilegeEscalation: false,
          readOnlyRootFilesystem: true,
          capabilities: { drop: ['ALL'] },
        },
        volumeMounts: [
          { name: 'data', mountPath: DATA_PATH },
          { name: 'key', mountPath: KEY_FOLDER, readOnly: true },
          { name: 'scratch', mountPath: '/tmp' },
        ],
      },
    ],
    volumes: [
      { name: 'key', secret: { secretName: nameOf(blueprint, seat), defaultMode: 0o440 } },
      { name: 'scratch', emptyDir: {} },
      ...volumes,
    ],
  }
}

function statefulSet(blueprint: Blueprint, seat: Seat): unknown {
  const labels = replicaLabels(blueprint, seat)
  const probe = (path: string, failureThreshold: number): object => ({
    httpGet: { path, port: 'metrics' },
    periodSeconds: 10,
    timeoutSeconds: 5,
    failureThreshold,
  })
  const apart = (topologyKey: string): object => ({
    labelSelector: { matchLabels: groupLabels(blueprint, seat) },
    topologyKey,
  })
  const container = {
    ports: [
      { name: 'peers', containerPort: seat.endpoint.port },
      { name: 'metrics', containerPort: containerMetricsPort(seat) },
    ],
    startupProbe: probe('/health', 60),
    livenessProbe: probe('/health', 6),
    readinessProbe: probe('/ready', 2),
  }
  const podAntiAffinity = {
    requiredDuringSchedulingIgnoredDuringExecution: [apart('kubernetes.io/hostname')],
    preferredDuringSchedulingIgnoredDuringExecution: [
      { weight: 100, podAffinityTerm: apart('topology.kubernetes.io/zone') },
    ],
  }
  return {
    apiVersion: 'apps/v1',
    kind: 'StatefulSet',
    metadata: { name: nameOf(blueprint, seat), labels },
    spec: {
      replicas: 1,
      serviceName: serviceNameOf(blueprint, seat),
      // Otherwise one `apply` of a new image would restart every replica at once.
      updateStrategy: { type: 'OnDelete' },
      selector: { matchLabels: labels },
      template: {
        metadata: { labels },
        // A container's first process ignores the signal by which its watchdog would end it.
        spec: {
          ...pod(blueprint, seat, container),
          shareProcessNamespace: true,
          affinity: { podAntiAffinity },
        },
      },
      volumeClaimTemplates: [{ metadata: { name: 'data' }, spec: CLAIM }],
    },
  }
}

function budget(blueprint: Blueprint, seat: Seat): unknown {
  const labels = groupLabels(blueprint, seat)
  return {
    apiVersion: 'policy/v1',
    kind: 'PodDisruptionBudget',
    metadata: { name: `${blueprint.slug}-${slugOf(seat.group, 27)}`, labels },
    spec: { maxUnavailable: seat.f, selector: { matchLabels: labels } },
  }
}

/** Makes the claim under the name that the StatefulSet will look for, and sets up the folder on it. */
function firstBoot(blueprint: Blueprint, seat: Seat): unknown[] {
  const name = nameOf(blueprint, seat)
  const claimName = `data-${name}-0`
  const volumes = [{ name: 'data', persistentVolumeClaim: { claimName } }]
  const spec = {
    ...pod(blueprint, seat, { args: ['--first-boot', '--and-exit'] }, volumes),
    restartPolicy: 'Never',
  }
  return [
    {
      apiVersion: 'v1',
      kind: 'PersistentVolumeClaim',
      metadata: { name: claimName, labels: replicaLabels(blueprint, seat) },
      spec: CLAIM,
    },
    {
      apiVersion: 'batch/v1',
      kind: 'Job',
      metadata: { name: `${name}-first-boot`, labels: { 'byzgrove/first-boot': blueprint.slug } },
      spec: { backoffLimit: 0, template: { spec } },
    },
  ]
}
