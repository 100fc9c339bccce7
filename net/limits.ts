/** Every limit of the transport, with what happens at it. */
import { MAX_MESSAGE_BYTES } from '../base/index.js'

const KIB = 1024
const MIB = 1024 * KIB

/** Unsent bytes and messages for each priority of one link. Further messages are dropped. */
export const MAX_QUEUED_BYTES = 2 * MAX_MESSAGE_BYTES + MIB
export const MAX_QUEUED_MESSAGES = 65_536
/** What one write hands to a socket. The rest waits in the queues until the socket has drained. */
export const MAX_WRITE_BYTES = 512 * KIB

/** Bytes in flight on the normal stream. Large, so that TCP alone sets the pace. */
export const NORMAL_WINDOW_BYTES = 16 * MIB
/** Bytes in flight on the bulk stream, and so the most that a normal message can wait behind. */
export const BULK_WINDOW_BYTES = MIB
/** The part of each noise record kept for bulk traffic, so that it is never starved. */
export const BULK_SHARE_BYTES = 8 * KIB

/** Messages for a replica that is still being dialled. Further ones, and older ones, are dropped. */
export const MAX_WAITING_BYTES = MAX_MESSAGE_BYTES + MIB
export const MAX_WAITING_MESSAGES = 16_384
export const MAX_WAITING_BEATS = 5

/**
 * Silence is counted in beats of a timer and not by the clock, so that a process whose own event loop
 * stalled does not blame its peers.
 */
export const BEAT_MS = 1000
/** A link that has sent nothing for this long sends a ping. */
export const PING_AFTER_BEATS = 3
/** A link that has heard nothing for this long is closed. */
export const MAX_SILENT_BEATS = 15

export const MIN_REDIAL_MS = 50
export const MAX_REDIAL_MS = 1000
/** Between replicas, while nothing listens at the address. A dial is costly, and one that starts there dials for itself. */
export const MAX_IDLE_REDIAL_MS = 4000
/** How long `close()` lets queued messages leave. */
export const CLOSE_GRACE_MS = 250

/**
 * How many names each child process looks up at once. The next child starts only when those before it are full, so a
 * small cluster pays for few threads. Past them all, a dial fails and is made again.
 */
export const LOOKUP_CAPACITIES: readonly number[] = [16, 112, 384, 512]
export const MAX_LOOKUPS = LOOKUP_CAPACITIES.reduce((sum, capacity) => sum + capacity)
/** A lookup that takes longer fails, and is made again. Resolvers give up well before. */
export const LOOKUP_TIMEOUT_MS = 120_000
/** A child that has had nothing to look up for this long ends. */
export const LOOKUP_IDLE_MS = 30_000
/** After a child has failed, none is started for this long. */
export const LOOKUP_RESPAWN_MS = 10_000
/** Names whose latest answer a network holds. The one dialled longest ago is forgotten. */
export const MAX_NAMES = 2 * MAX_LOOKUPS

/** A host that does not accept the TCP connection in this time is dialled afresh. */
export const CONNECT_TIMEOUT_MS = 3000
/** From the first byte to the welcome. A connection that takes more time or bytes is closed. */
export const HANDSHAKE_TIMEOUT_MS = 20_000
export const MAX_HANDSHAKE_BYTES = 32 * KIB
export const MAX_HELLO_BYTES = 8 * KIB
/** Source addresses whose rate of handshakes is remembered. The one heard from longest ago is forgotten. */
export const MAX_SOURCES = 4096

/** Unknown replicas heard at once, and for how long each. The oldest is closed to make room. */
export const MAX_GUESTS = 16
export const GUEST_MS = 5000

/** Processes remembered for one peer's key, to notice two at once, and for how long. The oldest is forgotten. */
export const MAX_PROCESSES = 8
export const PROCESS_MEMORY_MS = 60_000

/** Clients remembered as too old for what they asked. The one heard from longest ago is forgotten. */
export const MAX_OUTDATED = 256

/** Each kind of warning is logged once in this time, and at most this many kinds are. */
export const QUIET_MS = 10_000
export const MAX_WARNINGS = 32

/** What one party may send, a second. Past it, reading from the party pauses and nothing is lost. */
export interface Rate {
  readonly messagesPerSecond: number
  readonly bytesPerSecond: number
  /** The part of this process's time that may go on reading and checking its messages. */
  readonly shareOfTime?: number
}

/** How far a party may run ahead of its rate. */
export const BURST_MS = 1000
/** The most time that one read is charged, since the whole process may have stalled during it. */
export const MAX_CHARGED_MS = 500

/**
 * For each peer, over all its links. Time counts too, because a small message can cost a signature
 * check, and any count well above real use would leave room for enough of those to fill a core.
 */
export const DEFAULT_PEER_RATE: Rate = {
  messagesPerSecond: 50_000,
  bytesPerSecond: 256 * MIB,
  shareOfTime: 0.5,
}

/** What a replica spends on parties that are not known to be its peers. The rate is for each client. */
export interface ClientLimits extends Rate {
  /** Connections still shaking hands. The oldest is closed to make room. */
  readonly handshakes: number
  /** New connections from one IP address: so many at once, and then so many a second. Others are closed unread. */
  readonly handshakeBurst: number
  readonly handshakesPerSecond: number
  /** Clients in all, and with one key. Further ones are refused as `overloaded`. */
  readonly connections: number
  readonly connectionsPerKey: number
  /** Partial and unsent messages of all clients. The client that has held some longest is closed. */
  readonly heldBytes: number
}

export const DEFAULT_CLIENT_LIMITS: ClientLimits = {
  handshakes: 512,
  handshakeBurst: 4096,
  handshakesPerSecond: 50,
  connections: 2048,
  connectionsPerKey: 256,
  heldBytes: 64 * MIB,
  messagesPerSecond: 50_000,
  bytesPerSecond: 64 * MIB,
}
