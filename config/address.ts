import { isIPv4, isIPv6 } from 'node:net'
import { domainToASCII } from 'node:url'

export const MAX_PORT = 65_535

/** A TCP address, spelt in one way only, so that equal addresses compare equal. */
export interface Endpoint {
  readonly protocol: 'ip4' | 'ip6' | 'dns' | 'dns4' | 'dns6'
  readonly host: string
  readonly port: number
}

const MULTIADDR = /^\/(?<protocol>ip4|ip6|dns|dns4|dns6)\/(?<host>[^/]+)\/tcp\/(?<port>\d{1,5})\/?$/
const HOST_PORT = /^(?:\[(?<ip6>[^\]]+)\]|(?<host>[^:/]+)):(?<port>\d{1,5})$/
const HOST_LABEL = /^[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9])?$/

/** Reads `host:port`, `[ipv6]:port` or a TCP multiaddr. Gives `undefined` for anything else. */
export function parseEndpoint(text: string): Endpoint | undefined {
  const parts = (MULTIADDR.exec(text) ?? HOST_PORT.exec(text))?.groups
  if (parts === undefined) return undefined
  const port = Number(parts.port)
  if (port < 1 || port > MAX_PORT) return undefined
  const host = parts.ip6 ?? parts.host ?? ''
  const protocol = parts.protocol ?? (parts.ip6 !== undefined ? 'ip6' : isIPv4(host) ? 'ip4' : 'dns')
  if (protocol === 'ip4') return isIPv4(host) ? { protocol, host, port } : undefined
  if (protocol === 'ip6') {
    if (!isIPv6(host) || host.includes('%')) return undefined
    return { protocol, host: new URL(`http://[${host}]`).hostname.slice(1, -1), port }
  }
  const name = hostName(host)
  if (name === undefined) return undefined
  // Resolvers disagree on whether `localhost` is IPv4 or IPv6, and both ends must pick the same.
  if (name === 'localhost') {
    return protocol === 'dns6'
      ? { protocol: 'ip6', host: '::1', port }
      : { protocol: 'ip4', host: '127.0.0.1', port }
  }
  return { protocol: protocol as Endpoint['protocol'], host: name, port }
}

function hostName(text: string): string | undefined {
  if (!/^[\p{L}\p{M}\p{N}_.-]+$/u.test(text)) return undefined
  const name = domainToASCII(text)
  // A URL parser takes `10.1` and `010.0.0.1` for IP addresses. Here they are typing mistakes.
  if (isIPv4(name) || name.length > 253) return undefined
  const labels = name.replace(/\.$/, '').split('.')
  return labels.every((label) => HOST_LABEL.test(label)) ? name : undefined
}

export const toMultiaddr = ({ protocol, host, port }: Endpoint): string => `/${protocol}/${host}/tcp/${port}`

export const toHostPort = ({ protocol, host, port }: Endpoint): string =>
  protocol === 'ip6' ? `[${host}]:${port}` : `${host}:${port}`

export const isLoopback = ({ protocol, host }: Endpoint): boolean =>
  (protocol === 'ip4' && host.startsWith('127.')) || host === '::1'

export const isWildcard = ({ host }: Endpoint): boolean => host === '0.0.0.0' || host === '::'
