// Cards, and what travels between datagram queue pairs. native/verbs/datagram_port.cc reads the first 40 bytes too.
//
//   0 the recipient's token    8 the sender's token    16 rank (u32)    20 kind    21 version    22 LID (u16)    24 GID
//   40 datagram QPN (u32)    44 whether it is Ethernet    45 reads    46 MTU (u16)    48 QPN (u32)    52 PSN (u32)
//   56 message limit (u32)    60 eager limit (u32)    64 a farewell's error code
import { type PortAddress, parseAddress, type QueuePairAddress } from '../../verbs/addressing.js';
import { gidBytes, gidText, isGid } from '../../verbs/gid.js';
import { MAX_EAGER_LIMIT } from '../link.js';
import { FRAME_BYTES, HEADER_BYTES, VERSION } from './frames.js';
import { ACCEPT, REQUEST } from './handshake.js';

export const PROBE = 0;
/** The sender has ended the connection, or refuses one. */
export const FAREWELL = 5;
export const TOKEN_BYTES = 8;
const DATAGRAM_BYTES = 96;

/** Where a rank's datagram queue pair is. */
export interface Card extends PortAddress {
  readonly qpn: number;
  /** In hexadecimal. It keeps out the datagrams of other jobs. */
  readonly token: string;
}

/** One end of a connection. */
export interface Terms {
  readonly address: QueuePairAddress;
  readonly eagerLimit: number;
}

export interface Datagram {
  readonly kind: number;
  readonly rank: number;
  readonly from: Card;
  /** Of a REQUEST or an ACCEPT. */
  readonly terms?: Terms;
  /** Of a FAREWELL. */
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

export function encodeDatagram({ kind, rank, from, terms, reason }: Datagram, to: Card): Buffer {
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
  if (terms === undefined) return bytes;
  bytes[45] = terms.address.maxReads;
  bytes.writeUInt16LE(terms.address.mtu, 46);
  bytes.writeUInt32LE(terms.address.qpn, 48);
  bytes.writeUInt32LE(terms.address.psn, 52);
  bytes.writeUInt32LE(terms.address.maxMessageBytes, 56);
  bytes.writeUInt32LE(terms.eagerLimit, 60);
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
  if (kind < REQUEST || kind > FAREWELL || bytes[44] > 1 || !isQpn(from.qpn)) return 'a malformed datagram';
  const datagram = { kind, rank: senderOf(bytes), from };
  if (kind === FAREWELL) return { ...datagram, reason: /^[A-Z_]*/.exec(bytes.toString('latin1', 64))?.[0] };
  if (kind !== REQUEST && kind !== ACCEPT) return datagram;
  const terms = parseTerms(bytes, from);
  return terms === undefined ? 'terms that no connection can have' : { ...datagram, terms };
}

function parseTerms(bytes: Buffer, from: Card): Terms | undefined {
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
