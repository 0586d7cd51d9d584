// Each rank has one unreliable datagram queue pair (UD QP), which needs no connection. Its business card says where
// that is. The datagrams open and end connections, as connection-manager.ts explains, and ask for signs of life.
// native/verbs/datagram_port.cc reads their first 44 bytes too, and answers probes from a thread of its own.
//
//   0 the recipient's token    8 the sender's token    16 rank (u32)    20 kind    21 version    22 LID (u16)    24 GID
//   40 the UD QP's number (u32)    44 whether it is Ethernet    45 reads    46 MTU (u16)    48 QPN (u32)    52 PSN (u32)
//   56 message limit (u32)    60 eager limit (u32)    64 the error code of a DISCONNECT
import { randomBytes } from 'node:crypto';
import { type RdmaError, toRdmaError } from '../../../base/errors.js';
import { now, Watcher } from '../../../base/event-loop.js';
import { type NativeDatagramPort, verbs } from '../../../verbs/addon.js';
import {
  type PortAddress,
  parseAddress,
  type QueuePairAddress,
  routeTo,
  routeToSelf,
} from '../../../verbs/addressing.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
import { gidBytes, gidText, isGid } from '../../../verbs/gid.js';
import type { LocalPort } from '../../../verbs/port-choice.js';
import { MAX_EAGER_LIMIT, protocolError } from '../../core/envelope.js';
import type { TransportSettings } from '../transport.js';
import { udQpBytes } from './buffers.js';
import { FRAME_BYTES, HEADER_BYTES, VERSION } from './frames.js';

const PROBE = 0;
/** Here is my queue pair. */
export const REQUEST = 2;
/** Here is my queue pair, and it is connected to yours. */
export const ACCEPT = 3;
/** Mine is connected too. */
export const CONFIRM = 4;
/** The sender has ended the connection, or refuses one. */
export const DISCONNECT = 5;

const TOKEN_BYTES = 8;
const DATAGRAM_BYTES = 96;

/** A business card: where a rank's UD QP is. */
export interface Card extends PortAddress {
  readonly qpn: number;
  /** In hexadecimal. It keeps out the datagrams of other jobs. */
  readonly token: string;
}

/** One end of a connection. */
export interface ConnectionParameters {
  readonly address: QueuePairAddress;
  readonly eagerLimit: number;
}

export interface Datagram {
  readonly kind: number;
  readonly rank: number;
  readonly from: Card;
  /** Of a REQUEST or an ACCEPT. */
  readonly parameters?: ConnectionParameters;
  /** Of a DISCONNECT. */
  readonly reason?: string;
}

export function formatCard({ linkLayer, gid, lid, qpn, token }: Card): string {
  return [`verbs${VERSION}`, linkLayer, gid, lid, qpn, token].join(',');
}

const CARD = new RegExp(`^verbs${VERSION},(ethernet|infiniband),([^,]+),(\\d{1,5}),(\\d{1,8}),([0-9a-f]{16})$`);

export function parseCard(text: string): Card | undefined {
  const [, linkLayer, gid, lid, qpn, token] = CARD.exec(text) ?? [];
  if (!isGid(gid) || Number(lid) > 0xffff || !isQpn(Number(qpn))) return undefined;
  return { linkLayer: linkLayer as Card['linkLayer'], gid, lid: Number(lid), qpn: Number(qpn), token };
}

export function describeCard({ linkLayer, gid, lid, qpn }: Card): string {
  return `${linkLayer === 'ethernet' ? `GID ${gid}` : `LID ${lid}`} (queue pair ${qpn})`;
}

function isQpn(qpn: number): boolean {
  return qpn >= 2 && qpn < 2 ** 24;
}

export function encodeDatagram({ kind, rank, from, parameters, reason }: Datagram, to: Card): Buffer {
  const bytes = Buffer.alloc(DATAGRAM_BYTES);
  bytes.write(to.token + from.token, 'hex');
  bytes.writeUInt32LE(rank, 16);
  bytes[20] = kind;
  bytes[21] = VERSION;
  bytes.writeUInt16LE(from.lid, 22);
  bytes.set(gidBytes(from.gid), 24);
  bytes.writeUInt32LE(from.qpn, 40);
  bytes[44] = from.linkLayer === 'ethernet' ? 1 : 0;
  bytes.write(reason ?? '', 64, 'latin1');
  if (parameters === undefined) return bytes;
  bytes[45] = parameters.address.maxReads;
  bytes.writeUInt16LE(parameters.address.mtu, 46);
  bytes.writeUInt32LE(parameters.address.qpn, 48);
  bytes.writeUInt32LE(parameters.address.psn, 52);
  bytes.writeUInt32LE(parameters.address.maxMessageBytes, 56);
  bytes.writeUInt32LE(parameters.eagerLimit, 60);
  return bytes;
}

/** The sender's rank, in anything that the port passes on. */
export function senderOf(bytes: Buffer): number {
  return bytes.readUInt32LE(16);
}

/** Returns the datagram, or what is wrong with it. */
export function parseDatagram(bytes: Buffer): Datagram | string {
  if (bytes.length !== DATAGRAM_BYTES || bytes[21] !== VERSION) return 'a datagram of another version';
  const kind = bytes[20];
  const from: Card = {
    linkLayer: bytes[44] === 1 ? 'ethernet' : 'infiniband',
    gid: gidText(bytes.subarray(24, 40)),
    lid: bytes.readUInt16LE(22),
    qpn: bytes.readUInt32LE(40),
    token: bytes.toString('hex', TOKEN_BYTES, 2 * TOKEN_BYTES),
  };
  if (kind < REQUEST || kind > DISCONNECT || bytes[44] > 1 || !isQpn(from.qpn)) return 'a malformed datagram';
  const datagram = { kind, rank: senderOf(bytes), from };
  if (kind === DISCONNECT) return { ...datagram, reason: /^[A-Z_]*/.exec(bytes.toString('latin1', 64))?.[0] };
  if (kind !== REQUEST && kind !== ACCEPT) return datagram;
  const parameters = parseParameters(bytes, from);
  return parameters === undefined ? 'parameters that no connection can have' : { ...datagram, parameters };
}

function parseParameters(bytes: Buffer, from: Card): ConnectionParameters | undefined {
  const eagerLimit = bytes.readUInt32LE(60);
  const maxMessageBytes = bytes.readUInt32LE(56);
  const maxReads = bytes[45];
  const largestFrame = Math.max(FRAME_BYTES, HEADER_BYTES + eagerLimit);
  if (eagerLimit > MAX_EAGER_LIMIT || maxMessageBytes < largestFrame || maxReads === 0) return undefined;
  const [mtu, qpn, psn] = [bytes.readUInt16LE(46), bytes.readUInt32LE(48), bytes.readUInt32LE(52)];
  try {
    return { address: parseAddress({ ...from, mtu, qpn, psn, maxMessageBytes, maxReads }), eagerLimit };
  } catch {
    return undefined;
  }
}

/** A rank's UD QP, and the cards of the peers that it has dealt with. It knows nothing of connections. */
export class UdQp {
  readonly card: Card;
  readonly cards = new Map<number, Card>();
  readonly #local: LocalPort;
  readonly #settings: TransportSettings;
  readonly #port: NativeDatagramPort;
  readonly #hasNews: Uint32Array;
  #watcher: Watcher | undefined = undefined;
  #closed = false;

  constructor(context: DeviceContext, settings: TransportSettings, receives: number) {
    const { pkeyIndex, linkLayer, gid, lid } = context.local;
    const { rank, size } = settings;
    const token = randomBytes(TOKEN_BYTES);
    const shape = { route: routeToSelf(context.local), pkeyIndex, token, rank, size, receives };
    this.#local = context.local;
    this.#settings = settings;
    this.#port = context.registrations.pin(
      'a datagram queue pair',
      udQpBytes(receives),
      () => new (verbs().DatagramPort)(context.native, shape),
    );
    this.#hasNews = this.#port.hasNews;
    this.card = { linkLayer, gid, lid, qpn: this.#port.number, token: token.toString('hex') };
  }

  /** `onNews` must `take` all that has come. */
  listen(onNews: () => void): void {
    this.#watcher = new Watcher(this.#port.fd, onNews);
  }

  /** Makes sure that `cards` has the peer's, and calls back, perhaps at once. It fails if no route can lead there. */
  lookUp(peer: number, done: (error: RdmaError | undefined) => void): void {
    if (this.cards.has(peer)) done(undefined);
    else this.#settings.fetchCard(peer, (text) => done(typeof text === 'string' ? this.#addCard(peer, text) : text));
  }

  #addCard(peer: number, text: string): RdmaError | undefined {
    const card = parseCard(text);
    if (card === undefined) return protocolError(peer, 'a card that is not that of a verbs transport of this version');
    try {
      routeTo(this.#local, card);
    } catch (thrown) {
      return toRdmaError(thrown);
    }
    if (!this.cards.has(peer)) this.cards.set(peer, card);
    return undefined;
  }

  /** Does nothing without the peer's card. An error is as good as a loss, and is only returned. */
  send(
    peer: number,
    kind: number,
    content?: { parameters?: ConnectionParameters; reason?: string },
  ): RdmaError | undefined {
    const to = this.cards.get(peer);
    if (to === undefined || this.#closed) return undefined;
    try {
      const datagram = encodeDatagram({ kind, rank: this.#settings.rank, from: this.card, ...content }, to);
      this.#port.send(routeTo(this.#local, to), to.qpn, datagram);
      return undefined;
    } catch (thrown) {
      return toRdmaError(thrown);
    }
  }

  /** Asks for a sign of life, which `lastHeard` will show. The peer's thread gives it even while JavaScript computes. */
  probe(peer: number): boolean {
    // A peer without a card stays silent.
    this.lookUp(peer, () => this.send(peer, PROBE));
    return this.cards.has(peer);
  }

  /** When the peer's last datagram came, by the clock of lib/base. Minus infinity if none has. */
  lastHeard(peer: number): number {
    return this.#closed ? Number.NEGATIVE_INFINITY : now() - this.#port.silentMs(peer);
  }

  /** Every poll asks, so it calls the addon only if something has come. */
  take(): Buffer | undefined {
    return this.#closed || this.#hasNews[0] === 0 ? undefined : this.#port.take();
  }

  close(): void {
    this.#closed = true;
    this.#watcher?.close();
    this.#port.close();
  }
}
