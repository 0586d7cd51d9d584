// Collectives in two levels: within each host, and between one leader from each. Only leaders use the network.
import { barrier, broadcast, gather } from './movement.js';
import { allreduce, reduce } from './reductions.js';
import { INPUT, inSubgroup, OUTPUT, type Schedule } from './schedule.js';
import type { Thresholds } from './thresholds.js';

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

  /** Returns nothing if one level would do: all the ranks share a host, or no two do. */
  static of(size: number, hostOf: (rank: number) => number): Hosts | undefined {
    const hosts = new Hosts(size, hostOf);
    return hosts.members.length > 1 && hosts.members.length < size ? hosts : undefined;
  }

  /** A host's leader is its first rank, or `root` if that is there. */
  subgroupsOf(rank: number, root: number): Subgroups {
    const host = this.#indexOfHost[rank];
    const rootHost = this.#indexOfHost[root];
    const locals = this.members[host];
    const leaders = this.members.map(([first], index) => (index === rootHost ? root : first));
    return {
      locals,
      localRank: locals.indexOf(rank),
      localLeader: locals.indexOf(leaders[host]),
      isLeader: leaders[host] === rank,
      leaders,
      host,
      rootHost,
    };
  }
}

/** The two subgroups of a collective, as one rank sees them. */
interface Subgroups {
  /** The ranks of this host. `localRank` and `localLeader` are indices into it. */
  readonly locals: readonly number[];
  readonly localRank: number;
  readonly localLeader: number;
  readonly isLeader: boolean;
  /** The leader of each host. `host` and `rootHost` are indices into it. */
  readonly leaders: readonly number[];
  readonly host: number;
  readonly rootHost: number;
}

/** The root broadcasts to the other leaders, and then each leader within its host. */
export function* twoLevelBroadcast(
  thresholds: Thresholds,
  hosts: Hosts,
  rank: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const { locals, localRank, localLeader, isLeader, leaders, host, rootHost } = hosts.subgroupsOf(rank, root);
  if (isLeader) yield* inSubgroup(leaders, broadcast(thresholds, host, leaders.length, rootHost, count, elementBytes));
  yield* inSubgroup(locals, broadcast(thresholds, localRank, locals.length, localLeader, count, elementBytes));
}

/**
 * Each host reduces to its leader, the leaders allreduce, and each broadcasts within its host. The operator must commute,
 * since a host's ranks need not be consecutive.
 */
export function* twoLevelAllreduce(
  thresholds: Thresholds,
  hosts: Hosts,
  rank: number,
  count: number,
  elementBytes: number,
): Schedule {
  const { locals, localRank, localLeader, isLeader, leaders, host } = hosts.subgroupsOf(rank, 0);
  yield* inSubgroup(locals, reduce(thresholds, localRank, locals.length, localLeader, count, elementBytes), INPUT);
  if (isLeader) {
    yield* inSubgroup(leaders, allreduce(thresholds, host, leaders.length, count, elementBytes, true), OUTPUT);
  }
  yield* inSubgroup(locals, broadcast(thresholds, localRank, locals.length, localLeader, count, elementBytes));
}

/** Each leader gathers empty messages from its host, joins the leaders' barrier, and releases its host by a broadcast. */
export function* twoLevelBarrier(thresholds: Thresholds, hosts: Hosts, rank: number): Schedule {
  const { locals, localRank, localLeader, isLeader, leaders, host } = hosts.subgroupsOf(rank, 0);
  const emptyBlocks = (): number => 0;
  yield* inSubgroup(locals, gather(thresholds, localRank, locals.length, localLeader, emptyBlocks));
  if (isLeader) yield* inSubgroup(leaders, barrier(host, leaders.length));
  yield* inSubgroup(locals, broadcast(thresholds, localRank, locals.length, localLeader, 0, 1));
}
