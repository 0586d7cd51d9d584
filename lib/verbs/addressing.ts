import { randomInt } from 'node:crypto';
import { integer, invalid, oneOf } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import { GiB } from '../base/size.js';
import type { Path, Route } from './addon.js';
import { gidBytes, gidKind, isGid, sameSubnet } from './gid.js';
import type { LocalPort } from './port-choice.js';
import type { LinkLayer } from './survey.js';

/** All that a peer needs to connect to a queue pair. It survives JSON. */
export interface QueuePairAddress {
  /** The queue pair's number on its device. */
  qpn: number;
  /** The sequence number of the first packet that this side sends. */
  psn: number;
  /** The port's address on InfiniBand, and 0 on RoCE. */
  lid: number;
  /** The port's global address, written as one of IPv6. */
  gid: string;
  /** The port's MTU in bytes. A connection uses the smaller of its two. */
  mtu: number;
  /** The kind of network, which both ends must share. */
  linkLayer: LinkLayer;
  /** The most that one work request of this port carries. */
  maxMessageBytes: number;
  /** How many RDMA reads and atomics this side serves at once. */
  maxReads: number;
}

export type PortAddress = Pick<QueuePairAddress, 'lid' | 'gid' | 'linkLayer'>;

const MAX_24_BITS = 0xffffff;
const LAST_UNICAST_LID = 0xbfff;
/** A queue pair's attributes hold each count of reads in one byte. */
export const MAX_READS = 255;
export const MTUS: readonly unknown[] = [256, 512, 1024, 2048, 4096];

/** Soft-RoCE takes 7 to mean for ever. */
const RETRIES = 6;
/** For ever: a send waits until its peer posts a receive. */
const RNR_RETRIES = 7;
/** The codes for 0.01 ms, which is a few round trips of a NIC, and for 0.64 ms. */
const NIC_RNR_TIMER = 1;
const EMULATED_RNR_TIMER = 12;
/** A try takes this long times 2 to the power of the ACK timeout. */
const ACK_UNIT_MS = 0.004096;
const MAX_ACK_TIMEOUT = 31;
/** 0.54 s for each try, so a connection outlasts a cut of 2 s and finds a dead peer in 4 s. */
const DEFAULT_ACK_TIMEOUT = 17;

/** The least ACK timeout with which a connection bears a silence of this length. */
export function ackTimeoutFor(silenceMs: number): number {
  return Math.min(Math.ceil(Math.log2(silenceMs / (RETRIES + 1) / ACK_UNIT_MS)), MAX_ACK_TIMEOUT);
}

function ackTimeoutOf({ failureTimeoutMs }: Pick<LocalPort, 'failureTimeoutMs'>): number {
  return failureTimeoutMs === undefined ? DEFAULT_ACK_TIMEOUT : ackTimeoutFor(failureTimeoutMs);
}

/** How long a user's queue pair goes on trying, nominally. */
export function retryMsOf(local: Pick<LocalPort, 'failureTimeoutMs'>): number {
  return (RETRIES + 1) * ACK_UNIT_MS * 2 ** ackTimeoutOf(local);
}

export function addressOf(local: LocalPort, qpn: number): QueuePairAddress {
  const { lid, gid, mtu, linkLayer, maxMessageBytes } = local;
  // A random start keeps the late packets of an earlier queue pair with this number out of the new connection.
  const psn = randomInt(MAX_24_BITS + 1);
  const maxReads = Math.min(local.limits.maxReadsIn, MAX_READS);
  return { qpn, psn, lid, gid, mtu, linkLayer, maxMessageBytes, maxReads };
}

/** A checked copy of a peer's address. Fields that it does not know are dropped, so a later version may add some. */
export function parseAddress(value: unknown): QueuePairAddress {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalid("the peer's address", 'the object that its queue pair gives as `address`', value);
  }
  const { qpn, psn, lid, gid, mtu, linkLayer, maxMessageBytes, maxReads } = value as Record<string, unknown>;
  const field = (name: string): string => `${name} in the peer's address`;
  if (!isGid(gid)) throw invalid(field('gid'), 'a GID written as an IPv6 address', gid);
  if (!MTUS.includes(mtu)) throw invalid(field('mtu'), `one of ${MTUS.join(', ')}`, mtu);
  return {
    // Queue pairs 0 and 1 belong to the fabric's management.
    qpn: integer(field('qpn'), qpn, 2, MAX_24_BITS),
    psn: integer(field('psn'), psn, 0, MAX_24_BITS),
    lid: integer(field('lid'), lid, 0, 0xffff),
    gid,
    mtu: mtu as number,
    linkLayer: oneOf(field('linkLayer'), linkLayer, ['ethernet', 'infiniband']),
    maxMessageBytes: integer(field('maxMessageBytes'), maxMessageBytes, 1, 0xffffffff),
    maxReads: integer(field('maxReads'), maxReads, 0, MAX_READS),
  };
}

function unreachable(cause: string, remedy: string): RdmaError {
  return new RdmaError('ERR_INVALID_ARGUMENT', `The peer's address cannot be reached: ${cause}. ${remedy}.`);
}

function checkReachable(local: LocalPort, peer: PortAddress): void {
  if (peer.linkLayer !== local.linkLayer) {
    throw unreachable(
      `its link layer is ${peer.linkLayer}, and that of ${local.name} port ${local.port} is ${local.linkLayer}`,
      'Choose ports on one fabric, with the options name and port or with PREREG_DEVICE',
    );
  }
  if (local.linkLayer === 'infiniband') {
    if (peer.lid >= 1 && peer.lid <= LAST_UNICAST_LID) return;
    throw unreachable(`${peer.lid} is not the LID of a port`, 'Check that a subnet manager serves the peer');
  }
  const kind = gidKind(peer.gid);
  if (kind !== 'zero' && (kind === 'ipv4') !== (gidKind(local.gid) === 'ipv4')) {
    throw unreachable(
      `of its GID ${peer.gid} and our GID ${local.gid}, only one is IPv4`,
      'Give both interfaces an IPv4 address, or choose GIDs of one family with PREREG_SUBNET or the option gidIndex',
    );
  }
}

function needsGrh(local: LocalPort, peer: PortAddress): boolean {
  // The link layer decides and the LID does not, since some Ethernet ports report one.
  if (local.linkLayer === 'ethernet' || local.grhRequired) return true;
  // An InfiniBand peer may give its LID alone, as ibv_rc_pingpong does.
  return gidKind(peer.gid) !== 'zero' && !sameSubnet(local.gid, peer.gid);
}

export function routeTo(local: LocalPort, peer: PortAddress): Route {
  const { port, serviceLevel, gidIndex, hopLimit, trafficClass } = local;
  checkReachable(local, peer);
  const route = { port, lid: local.linkLayer === 'ethernet' ? 0 : peer.lid, serviceLevel };
  if (!needsGrh(local, peer)) return route;
  if (gidKind(peer.gid) === 'zero') {
    throw unreachable(`its GID is zero, and ${local.name} routes by GID`, 'Have the peer send its GID');
  }
  return { ...route, grh: { gid: gidBytes(peer.gid), gidIndex, hopLimit, trafficClass } };
}

/** It always has a GRH, so that it can serve as the pattern of any other route. */
export function routeToSelf(local: LocalPort): Route {
  const { port, serviceLevel, gidIndex, hopLimit, trafficClass, linkLayer, gid, lid } = local;
  const grh = { gid: gidBytes(gid), gidIndex, hopLimit, trafficClass };
  return { port, lid: linkLayer === 'ethernet' ? 0 : lid, serviceLevel, grh };
}

/** A path, and the size above which both of its ends split a message. */
export interface PlannedPath extends Path {
  messageLimit: number;
}

/** How a user's queue pair retries, however it was connected. */
export function retryPolicyOf(local: LocalPort): Pick<Path, 'timeout' | 'retries' | 'rnrRetries' | 'rnrTimer'> {
  const rnrTimer = local.emulated ? EMULATED_RNR_TIMER : NIC_RNR_TIMER;
  return { timeout: ackTimeoutOf(local), retries: RETRIES, rnrRetries: RNR_RETRIES, rnrTimer };
}

/** Both sides plan from the same two addresses, so they agree with no further exchange. */
export function planPath(local: LocalPort, own: QueuePairAddress, peer: QueuePairAddress): PlannedPath {
  return {
    route: routeTo(local, peer),
    mtu: Math.min(own.mtu, peer.mtu),
    peerQpn: peer.qpn,
    peerPsn: peer.psn,
    psn: own.psn,
    readsIn: own.maxReads,
    readsOut: Math.min(local.limits.maxReadsOut, peer.maxReads),
    ...retryPolicyOf(local),
    messageLimit: Math.min(own.maxMessageBytes, peer.maxMessageBytes, GiB),
  };
}
