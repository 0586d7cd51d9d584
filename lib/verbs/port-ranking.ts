// Which of the usable ports a process takes.
//
// Ports are ranked by rate and then by link layer, which like hosts see alike. The first of the best stands for the
// fabric. Only its equals on that fabric are then told apart by what differs between processes: their distance, and
// the local rank.
import { sameSubnet } from './gid.js';
import { type LocalPort, portName } from './port-choice.js';

/** What the ranking asks about this process and its host. */
export interface Locality {
  /** Counts the processes of a job on this host, from 0. */
  readonly localRank: number;
  distanceTo(numaNode: number): number;
  /** Whether the interface of the first GID has the second in its IP subnet. */
  sharesSubnet(gid: string, other: string): boolean;
  /** Whether a datagram gets from one port to the other. */
  reaches(from: LocalPort, to: LocalPort): boolean;
}

export interface PortChoice {
  readonly local: LocalPort;
  /** A clause that follows "it is". */
  readonly reason: string;
}

/** Each gives a figure, of which less is better, and says why a port has won by it. */
const CRITERIA: readonly (readonly [(port: LocalPort) => number, string])[] = [
  [({ emulated }) => Number(emulated), 'hardware, and the others are emulated'],
  [({ rateGbps }) => -rateGbps, 'the fastest'],
  [({ linkLayer }) => Number(linkLayer === 'ethernet'), 'InfiniBand, and no other is faster'],
];

function least(ports: readonly LocalPort[], figureOf: (port: LocalPort) => number): LocalPort[] {
  const figures = ports.map(figureOf);
  return ports.filter((_, index) => figures[index] === Math.min(...figures));
}

/** Two InfiniBand fabrics can pass this, as both often keep the default prefix and have their manager at LID 1. */
function looksLikeOneFabric(one: LocalPort, other: LocalPort, locality: Locality): boolean {
  if (one === other) return true;
  if (one.gidType !== other.gidType || one.pkey !== other.pkey) return false;
  if (one.linkLayer === 'ethernet') return locality.sharesSubnet(one.gid, other.gid);
  return sameSubnet(one.gid, other.gid) && one.managerLid === other.managerLid && one.lid !== other.lid;
}

/** Which of its `near` ports a rank takes. It spreads ranks that fill one NUMA node after another, and ranks that alternate. */
function turnOf(localRank: number, near: number, all: number): number {
  const nodes = Math.round(all / near);
  return (Math.floor(localRank / nodes) + (localRank % nodes) * Math.ceil(near / nodes)) % near;
}

/**
 * `usable` is not empty, and in an order that like hosts share. Only the chosen port is tried with a datagram, unless it
 * `triesAll`, which makes the reason exact.
 */
export function rankPorts(usable: readonly LocalPort[], locality: Locality, triesAll: boolean = false): PortChoice {
  let best = usable;
  let reason = 'the only usable port';
  for (const [figureOf, why] of CRITERIA) {
    const before = best.length;
    best = least(best, figureOf);
    if (best.length < before) reason = why;
  }
  const [first] = best;
  const isReached = (port: LocalPort): boolean => port === first || locality.reaches(port, first);
  let fabric = best.filter((port) => looksLikeOneFabric(first, port, locality) && (!triesAll || isReached(port)));
  for (;;) {
    const turns =
      fabric.length === 1
        ? fabric
        : least(fabric, ({ numaNode }) =>
            numaNode === undefined ? Number.POSITIVE_INFINITY : locality.distanceTo(numaNode),
          );
    const local = turns[turnOf(locality.localRank, turns.length, fabric.length)];
    if (!triesAll && !isReached(local)) {
      fabric = fabric.filter((port) => port !== local);
      continue;
    }
    if (turns.length > 1)
      reason = `one of the fastest, ${turns.map(portName).join(', ')}, which local ranks take in turn`;
    else if (fabric.length > 1) reason = "the nearest of the fastest to this process's processors";
    else if (best.length > 1) reason = 'the first of the fastest, which are not known to be on one fabric';
    return { local, reason };
  }
}
