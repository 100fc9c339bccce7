import { printable } from '../../config/problems.js'
import { type Blueprint, type Deployment, FIRST_BOOT_NOTE, type Seat, slugOf } from './blueprint.js'
import { ENTRY, INSTALL } from './release.js'

const nameOf = ({ slug }: Blueprint, { id }: Seat): string => `byzgrove-${slug}-${slugOf(id, 64)}`
const homeOf = ({ slug }: Blueprint): string => `/opt/byzgrove/${slug}`
const keyOf = ({ slug }: Blueprint, { id }: Seat): string => `/etc/byzgrove/${slug}/${id}.key`

/** In a unit file `%` starts a specifier. Text that follows keeps a backslash from joining two lines. */
const unitText = (text: string): string => printable(text).replaceAll('%', '%%')

export function systemd(blueprint: Blueprint): Deployment {
  const { file, seats } = blueprint
  const names = seats.map((seat) => nameOf(blueprint, seat))
  const files = seats.flatMap((seat, index): [string, string][] => [
    [`units/${names[index]}.service`, replicaUnit(blueprint, seat)],
    [`first-boot/${names[index]}-first-boot.service`, firstBootUnit(blueprint, seat)],
  ])
  return {
    file,
    files: Object.fromEntries(files),
    steps: [
      `mkdir -p ${homeOf(blueprint)} && cp -r release/. ${homeOf(blueprint)}`,
      `(cd ${homeOf(blueprint)} && ${INSTALL} && chmod -R a+rX .)`,
      ...seats.map((seat) => `install -D -m 600 keys/${seat.id}.key ${keyOf(blueprint, seat)}`),
      'cp units/*.service /etc/systemd/system/ && systemctl daemon-reload',
      FIRST_BOOT_NOTE,
      'cp first-boot/*.service /run/systemd/system/ && systemctl daemon-reload',
      `systemctl start ${names.map((name) => `${name}-first-boot`).join(' ')}`,
      '# Then start the replicas.',
      `systemctl enable --now ${names.join(' ')}`,
    ],
    warnings: [],
  }
}

function serviceLines(blueprint: Blueprint, seat: Seat, ...more: string[]): string {
  const [home, state] = [homeOf(blueprint), `byzgrove/${blueprint.slug}/${seat.id}`]
  const command = [
    `/usr/bin/env node ${home}/${ENTRY} replica --cluster ${home}/cluster.yaml`,
    '--key ${CREDENTIALS_DIRECTORY}/key --data ${STATE_DIRECTORY}',
    ...more,
  ]
  return `ExecStart=${command.join(' ')}
LoadCredential=key:${keyOf(blueprint, seat)}
DynamicUser=yes
User=${slugOf(nameOf(blueprint, seat), 31)}
StateDirectory=${state}
StateDirectoryMode=0700
CapabilityBoundingSet=
PrivateDevices=yes
ProtectHome=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes`
}

const replicaUnit = (blueprint: Blueprint, seat: Seat): string => `[Unit]
Description=Byzgrove cluster ${unitText(blueprint.file.name)}, replica ${seat.id}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
${serviceLines(blueprint, seat)}
Restart=on-failure
RestartSec=5
TimeoutStopSec=30
LimitNOFILE=65536

[Install]
WantedBy=multi-user.target
`

/** It has no install section, and nothing depends on it, so only an operator can start it. */
const firstBootUnit = (blueprint: Blueprint, seat: Seat): string => `${FIRST_BOOT_NOTE}
[Unit]
Description=Byzgrove cluster ${unitText(blueprint.file.name)}, first boot of ${seat.id}

[Service]
Type=oneshot
${serviceLines(blueprint, seat, '--first-boot --and-exit')}
`
