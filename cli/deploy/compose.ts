import { parseEndpoint } from '../../config/index.js'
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

const nameOf = ({ id }: Seat): string => slugOf(id, 63)
const hasHostName = ({ endpoint }: Seat): boolean => endpoint.protocol.startsWith('dns')

export function compose(blueprint: Blueprint): Deployment {
  const { seats, slug } = blueprint
  const file = inContainers(
    blueprint,
    (seat) => `${seat.metrics ? '0.0.0.0' : '127.0.0.1'}:${containerMetricsPort(seat)}`,
  )
  const each = <T>(make: (seat: Seat) => T): Record<string, T> =>
    Object.fromEntries(seats.map((seat) => [nameOf(seat), make(seat)]))
  const content = {
    name: `byzgrove-${slug}`,
    services: each((seat) => service(blueprint, seat)),
    volumes: each(() => ({})),
    secrets: each(({ id }) => ({ file: `\${BYZGROVE_KEYS:-./keys}/${id}.key` })),
  }
  const hidden = seats.filter((seat) => sharesPort(seats, seat)).map(({ id }) => id)
  return {
    file,
    files: { ...IMAGE_FILES, 'compose.yaml': toYaml(content) },
    steps: [
      `# Put each private key in keys/<replica id>.key, readable by user ${USER_ID}.`,
      `docker build -t ${blueprint.image} .`,
      FIRST_BOOT_NOTE,
      ...seats.map((seat) => `docker compose run --rm ${nameOf(seat)} --first-boot --and-exit`),
      '# Then start the replicas.',
      'docker compose up -d',
    ],
    warnings:
      hidden.length === 0
        ? []
        : [`${hidden.join(', ')} share a port, so only containers on the project's network can reach them.`],
  }
}

const sharesPort = (seats: readonly Seat[], seat: Seat): boolean =>
  seats.some((other) => other !== seat && other.endpoint.port === seat.endpoint.port)

function service({ seats, image }: Blueprint, seat: Seat): unknown {
  const { host, port } = seat.endpoint
  const [name, metricsPort] = [nameOf(seat), containerMetricsPort(seat)]
  const ownsName = hasHostName(seat) && !seats.some((other) => other !== seat && other.endpoint.host === host)
  const isPublished = !sharesPort(seats, seat)
  if (!ownsName && !isPublished) {
    refuse(
      `${seat.id} shares port ${port} with another replica, so they need separate hosts. Pick one with --only.`,
    )
  }
  const ports: unknown[] = isPublished ? [{ target: port, published: String(port) }] : []
  const metrics = seat.metrics === undefined ? undefined : parseEndpoint(seat.metrics)!
  if (metrics) {
    if (metrics.protocol.startsWith('dns'))
      refuse(`Compose needs an IP address in the \`metrics\` of ${seat.id}.`)
    if (seats.some((other) => other !== seat && other.metrics === seat.metrics)) {
      refuse(
        `${seat.id} shares its \`metrics\` address with another replica. Change it, or pick one with --only.`,
      )
    }
    ports.push({ target: metricsPort, published: String(metrics.port), host_ip: metrics.host })
  }
  const probe = `fetch('http://127.0.0.1:${metricsPort}/ready').then(({ ok }) => process.exit(ok ? 0 : 1))`
  return {
    image,
    restart: 'unless-stopped',
    init: true,
    read_only: true,
    cap_drop: ['ALL'],
    security_opt: ['no-new-privileges:true'],
    stop_grace_period: '30s',
    tmpfs: ['/tmp'],
    volumes: [`${name}:${DATA_PATH}`],
    secrets: [{ source: name, target: `${KEY_FOLDER}/${KEY_NAME}` }],
    networks: { default: ownsName ? { aliases: [host] } : {} },
    ports,
    healthcheck: { test: ['CMD', 'node', '-e', probe], interval: '10s', timeout: '5s', start_period: '30s' },
  }
}
