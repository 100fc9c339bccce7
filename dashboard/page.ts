/** The page. The browser keeps each element that has `data-live` up to date. */
import { plural } from '../config/problems.js'
import { troublesOf } from '../runtime/troubles.js'
import type { EvidenceReport } from '../wire/index.js'
import { drawChart } from './chart.js'
import { figure, html, type Markup, shorten } from './markup.js'
import { type GroupView, type Rates, type ReplicaView, type Snapshot, troubleOf } from './snapshot.js'
import { drawTree } from './tree.js'

export function renderPage(snapshot: Snapshot): string {
  const { name, groups, evidence } = snapshot
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>${name} · Byzgrove</title>
        <link rel="icon" href="icon.svg" />
        <link rel="stylesheet" href="style.css" />
        <script type="module" src="refresh.js"></script>
      </head>
      <body>
        <p id="stale" role="alert" hidden>
          The dashboard does not answer, or has stopped sampling. What you see is out of date.
        </p>
        <header id="summary" data-live>${summary(snapshot)}</header>
        <main>
          <div id="evidence" data-live>${evidence.length > 0 && accusations(evidence)}</div>
          <div id="remarks" data-live>${remarks(groups)}</div>
          <section class="tree">
            <h2>Groups</h2>
            <div id="tree" class="scrolls" data-live>${drawTree(groups)}</div>
            <p class="quiet">P is the primary. ↓ and ↑ count the parcels that are not yet acknowledged.</p>
          </section>
          <section id="throughput" data-live>
            ${trend(snapshot, 'commandsPerSecond', 'Throughput', 'commands ordered per second, summed over groups')}
          </section>
          <section id="latency" data-live>
            ${trend(snapshot, 'latencyMs', 'Latency', 'ms to agree on a batch, in the slowest group')}
          </section>
          <section class="replicas">
            <h2>Replicas</h2>
            <div id="replicas" class="scrolls" data-live>${table(groups)}</div>
          </section>
        </main>
      </body>
    </html>`.source
}

function summary({ name, groups, evidence }: Snapshot): Markup {
  const replicas = groups.flatMap((group) => group.replicas)
  const answering = replicas.filter(({ report }) => report).length
  const stuck = groups.filter(({ health }) => health === 'bad')
  const troubles = [...new Set(stuck.map(troubleOf))].map((trouble) => {
    const names = stuck.filter((group) => troubleOf(group) === trouble).map((group) => group.name)
    return `${trouble[0]!.toUpperCase()}${trouble.slice(1)} in ${names.join(', ')}`
  })
  const [health, verdict] =
    stuck.length > 0
      ? ['bad', shorten(troubles.join('. '), 90)]
      : groups.some((group) => group.health === 'degraded')
        ? ['degraded', 'Serving, with faults']
        : ['good', 'Healthy']
  return html`<img src="icon.svg" alt="Byzgrove" width="28" height="28" />
    <h1>${name}</h1>
    <span class="pill ${health}">${verdict}</span>
    <p class="quiet">
      ${answering} of ${plural(replicas.length, 'replica')} up · ${plural(groups.length, 'group')} ·
      ${evidence.length > 0 ? plural(evidence.length, 'proof') : 'no evidence'} of misbehaviour
    </p>`
}

function trend({ history }: Snapshot, rate: keyof Rates, title: string, unit: string): Markup {
  return html`<h2>${title}</h2>
    <p class="quiet"><strong>${figure(history.at(-1)?.[rate])}</strong> ${unit}</p>
    ${drawChart(history, rate, title)}`
}

function remarks(groups: readonly GroupView[]): Markup | false {
  const said = troublesOf(groups.flatMap(({ replicas }) => replicas))
  if (said.length === 0) return false
  return html`<section class="bad">
    <h2>What replicas report</h2>
    <ul>
      ${said.map((remark) => html`<li>${shorten(remark, 600)}</li>`)}
    </ul>
  </section>`
}

function accusations(evidence: readonly EvidenceReport[]): Markup {
  const items = evidence.map(
    ({ replica, epoch, view, position }) =>
      html`<li>
        <b>${replica}</b> signed two conflicting votes in epoch ${epoch}, view ${view}, at position
        ${position}.
      </li>`,
  )
  return html`<section class="bad">
    <h2>Proven misbehaviour</h2>
    <ul>
      ${items}
    </ul>
    <p class="quiet"><code>byzgrove status --json</code> gives the signed votes.</p>
  </section>`
}

const NUMBERS = ['View', 'Executed', 'Lag', 'Unsettled', 'Version', 'Memory', 'Checkpoint']

function table(groups: readonly GroupView[]): Markup {
  return html`<table>
    <thead>
      <tr>
        <th>Replica</th>
        <th>State</th>
        ${NUMBERS.map((heading) => html`<th class="number">${heading}</th>`)}
        <th>Digest</th>
        <th>Address</th>
      </tr>
    </thead>
    ${groups.map(
      ({ replicas }) =>
        html`<tbody>
          ${replicas.map(row)}
        </tbody>`,
    )}
  </table>`
}

function row({ id, health, state, address, report, problem, lag }: ReplicaView): Markup {
  let cells = html`<td class="quiet problem" colspan="${NUMBERS.length + 1}">
    ${shorten(problem ?? '', 300)}
  </td>`
  if (report) {
    const { view, executed, unsettled, version, host, stable, digest } = report
    const memory = figure(Number(host.residentBytes) / 1e6, ' MB')
    const numbers = [
      ...[view, executed, lag, unsettled, version].map((each) => figure(each)),
      memory,
      figure(stable),
    ]
    cells = html`${numbers.map((text) => html`<td class="number">${text}</td>`)}
      <td><code>${digest.slice(0, 10) || '–'}</code></td>`
  }
  return html`<tr data-replica="${id}">
    <th>${id}</th>
    <td><span class="pill ${health} ${state === 'backup' && 'plain'}">${state}</span></td>
    ${cells}
    <td class="quiet"><code>${address}</code></td>
  </tr>`
}
