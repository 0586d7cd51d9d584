// Collectives in two levels: within each host, and between one leader from each. Only leaders use the network.
import { allreduce } from './allreduce.js';
import { barrier, broadcast, gather } from './movement.js';
import { reduce } from './reductions.js';
import { among, INPUT, OUTPUT, type Schedule } from './schedule.js';

/** The ranks of a communicator by host. */
export class Hosts {
  readonly members: number[][] = [];
  readonly #indexOfHost: number[] = [];

  private constructor(size: number, hostOf: (rank: number) => number) {
    const indices = new Map<number, number>();
    for (let rank = 0; rank < size; rank++) {
      const host = hostOf(rank);
      if (!indices.has(host)) indices.set(host, this.members.push([]) - 1);
      this.#indexOfHost[rank] = indices.get(host) as number;
      this.members[this.#indexOfHost[rank]].push(rank);
    }
  }

  /** There are none unless both levels have work to do. */
  static of(size: number, hostOf: (rank: number) => number): Hosts | undefined {
    const hosts = new Hosts(size, hostOf);
    return hosts.members.length > 1 && hosts.members.length < size ? hosts : undefined;
  }

  /** A host's leader is its first rank, or `root` if that is there. */
  viewOf(rank: number, root: number): View {
    const host = this.#indexOfHost[rank];
    const rootHost = this.#indexOfHost[root];
    const near = this.members[host];
    const leaders = this.members.map(([first], index) => (index === rootHost ? root : first));
    const leader = near.indexOf(leaders[host]);
    return { near, place: near.indexOf(rank), leader, leads: leaders[host] === rank, leaders, host, rootHost };
  }
}

interface View {
  /** The ranks of this host, and the places of this rank and of the leader among them. */
  readonly near: readonly number[];
  readonly place: number;
  readonly leader: number;
  readonly leads: boolean;
  /** One for each host, and the places of this host and of the root's among them. */
  readonly leaders: readonly number[];
  readonly host: number;
  readonly rootHost: number;
}

export function* twoLevelBroadcast(
  hosts: Hosts,
  rank: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const { near, place, leader, leads, leaders, host, rootHost } = hosts.viewOf(rank, root);
  if (leads) yield* among(leaders, broadcast(host, leaders.length, rootHost, count, elementBytes));
  yield* among(near, broadcast(place, near.length, leader, count, elementBytes));
}

/** For an operator that commutes, since a host's ranks need not be neighbours. */
export function* twoLevelAllreduce(hosts: Hosts, rank: number, count: number, elementBytes: number): Schedule {
  const { near, place, leader, leads, leaders, host } = hosts.viewOf(rank, 0);
  yield* among(near, reduce(place, near.length, leader, count, elementBytes), INPUT);
  if (leads) yield* among(leaders, allreduce(host, leaders.length, count, elementBytes, true), OUTPUT);
  yield* among(near, broadcast(place, near.length, leader, count, elementBytes));
}

export function* twoLevelBarrier(hosts: Hosts, rank: number): Schedule {
  const { near, place, leader, leads, leaders, host } = hosts.viewOf(rank, 0);
  yield* among(
    near,
    gather(place, near.length, leader, () => 0),
  );
  if (leads) yield* among(leaders, barrier(host, leaders.length));
  yield* among(near, broadcast(place, near.length, leader, 0, 1));
}
