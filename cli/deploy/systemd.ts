import { printable } from '../../config/problems.js'
import { type Deployment, FIRST_BOOT_NOTE, type Plan, type Seat, slugOf } from './plan.js'
import { ENTRY, INSTALL } from './release.js'

const nameOf = ({ slug }: Plan, { id }: Seat): string => `byzgrove-${slug}-${slugOf(id, 64)}`
const homeOf = ({ slug }: Plan): string => `/opt/byzgrove/${slug}`
const keyOf = ({ slug }: Plan, { id }: Seat): string => `/etc/byzgrove/${slug}/${id}.key`

/** In a unit file `%` starts a specifier. Text that follows keeps a backslash from joining two lines. */
const unitText = (text: string): string => printable(text).replaceAll('%', '%%')

export function systemd(plan: Plan): Deployment {
  const { file, seats } = plan
  const names = seats.map((seat) => nameOf(plan, seat))
  const files = seats.flatMap((seat, index): [string, string][] => [
    [`units/${names[index]}.service`, replicaUnit(plan, seat)],
    [`first-boot/${names[index]}-first-boot.service`, firstBootUnit(plan, seat)],
  ])
  return {
    file,
    files: Object.fromEntries(files),
    steps: [
      `mkdir -p ${homeOf(plan)} && cp -r release/. ${homeOf(plan)}`,
      `(cd ${homeOf(plan)} && ${INSTALL} && chmod -R a+rX .)`,
      ...seats.map((seat) => `install -D -m 600 keys/${seat.id}.key ${keyOf(plan, seat)}`),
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

function serviceLines(plan: Plan, seat: Seat, ...more: string[]): string {
  const [home, state] = [homeOf(plan), `byzgrove/${plan.slug}/${seat.id}`]
  const command = [
    `/usr/bin/env node ${home}/${ENTRY} replica --cluster ${home}/cluster.yaml`,
    '--key ${CREDENTIALS_DIRECTORY}/key --data ${STATE_DIRECTORY}',
    ...more,
  ]
  return `ExecStart=${command.join(' ')}
LoadCredential=key:${keyOf(plan, seat)}
DynamicUser=yes
User=${slugOf(nameOf(plan, seat), 31)}
StateDirectory=${state}
StateDirectoryMode=0700
CapabilityBoundingSet=
PrivateDevices=yes
ProtectHome=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes`
}

const replicaUnit = (plan: Plan, seat: Seat): string => `[Unit]
Description=Byzgrove cluster ${unitText(plan.file.name)}, replica ${seat.id}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
${serviceLines(plan, seat)}
Restart=on-failure
RestartSec=5
TimeoutStopSec=30
LimitNOFILE=65536

[Install]
WantedBy=multi-user.target
`

/** It has no install section, and nothing depends on it, so only an operator can start it. */
const firstBootUnit = (plan: Plan, seat: Seat): string => `${FIRST_BOOT_NOTE}
[Unit]
Description=Byzgrove cluster ${unitText(plan.file.name)}, first boot of ${seat.id}

[Service]
Type=oneshot
${serviceLines(plan, seat, '--first-boot --and-exit')}
`
