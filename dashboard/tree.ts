/** Draws the tree: a card for each group, a dot for each replica, and the backlog on each edge. */
import { figure, html, type Markup, shorten } from './markup.js'
import { type GroupView, type ReplicaView, troubleOf } from './snapshot.js'

const CARD_WIDTH = 264
const [GAP_X, GAP_Y, PADDING] = [36, 72, 16]
const [DOTS_PER_ROW, DOT_PITCH] = [7, 34]
const MARGIN = 4

interface Place {
  readonly x: number
  readonly y: number
}

export function drawTree(groups: readonly GroupView[]): Markup {
  const rows = Math.ceil(Math.max(...groups.map(({ replicas }) => replicas.length)) / DOTS_PER_ROW)
  const cardHeight = 88 + rows * DOT_PITCH
  const places = new Map<string, Place>()
  let leaves = 0
  const place = ({ name }: GroupView, depth: number): number => {
    const below = groups.filter(({ parent }) => parent === name).map((child) => place(child, depth + 1))
    const x = below.length > 0 ? (below[0]! + below.at(-1)!) / 2 : MARGIN + leaves++ * (CARD_WIDTH + GAP_X)
    places.set(name, { x, y: MARGIN + depth * (cardHeight + GAP_Y) })
    return x
  }
  place(groups[0]!, 0)
  const width = 2 * MARGIN + leaves * (CARD_WIDTH + GAP_X) - GAP_X
  const height = MARGIN + cardHeight + Math.max(...[...places.values()].map(({ y }) => y))
  const edges = groups.slice(1).map((child) => {
    const parent = groups.find(({ name }) => name === child.parent)!
    const backlog = [parent.backlog.get(child.name), child.backlog.get(parent.name)] as const
    return edge(places.get(parent.name)!, places.get(child.name)!, ...backlog)
  })
  const cards = groups.map((group) => card(group, places.get(group.name)!, cardHeight))
  return html`<svg width="${width}" height="${height}" role="img" aria-label="The tree of groups">
    ${edges}${cards}
  </svg>`
}

function edge(parent: Place, child: Place, down: number | undefined, up: number | undefined): Markup {
  const [from, to] = [parent.x + CARD_WIDTH / 2, child.x + CARD_WIDTH / 2]
  return html`<g class="edge ${(down ?? 0) + (up ?? 0) > 0 && 'busy'}">
    <title>Parcels not yet acknowledged, on the way down and on the way up</title>
    <path d="M${from} ${child.y - GAP_Y} v${GAP_Y / 2 - 6} H${to} V${child.y}" />
    <text x="${to + 10}" y="${child.y - 15}">↓ ${figure(down)} ↑ ${figure(up)}</text>
  </g>`
}

function card(group: GroupView, { x, y }: Place, height: number): Markup {
  const { name, keys, f, health, replicas, commandsPerSecond, latencyMs } = group
  const verdict = { good: 'healthy', degraded: 'degraded', bad: troubleOf(group) }[health]
  const [right, bottom] = [CARD_WIDTH - PADDING, height - 14]
  return html`<g class="card ${health}" transform="translate(${x} ${y})" data-group="${name}">
    <title>${name}: ${keys}</title>
    <rect width="${CARD_WIDTH}" height="${height}" rx="10" />
    <text class="name" x="${PADDING}" y="28">${shorten(name, 15)}</text>
    <text class="verdict" x="${right}" y="28" text-anchor="end">${shorten(verdict, 14)}</text>
    <text class="quiet" x="${PADDING}" y="47">${shorten(keys, 24)} · f = ${f}</text>
    ${replicas.map(dot)}
    <text x="${PADDING}" y="${bottom}">${figure(commandsPerSecond, ' commands/s')}</text>
    <text x="${right}" y="${bottom}" text-anchor="end">${figure(latencyMs, ' ms')}</text>
  </g>`
}

/** The mark inside says what the colour says, for those who cannot tell the colours apart. */
function dot({ id, health, state }: ReplicaView, index: number): Markup {
  const x = PADDING + 13 + (index % DOTS_PER_ROW) * DOT_PITCH
  const y = 73 + Math.floor(index / DOTS_PER_ROW) * DOT_PITCH
  const mark = { good: state === 'primary' ? 'P' : '', degraded: '!', bad: '×' }[health]
  return html`<g class="dot ${health} ${state === 'primary' && 'primary'}" transform="translate(${x} ${y})">
    <title>${id}: ${state}</title>
    <circle r="12" />
    <text y="4.5" text-anchor="middle">${mark}</text>
  </g>`
}
