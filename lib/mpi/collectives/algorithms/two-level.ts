// Collectives in two levels: within each host in shared memory, and between hosts by messages.
//
// The array is cut into lanes, as many as the largest host has ranks, or fewer if it is small. On each host one rank owns
// each lane, so a rank of a smaller host may own several. The owners of a lane run a collective of their own across the
// network. So each byte leaves a host once, and all the host's ranks share that work.
import { Kind } from '../call.js';
import { barrier, broadcast } from './movement.js';
import { allreduce, reduce } from './reductions.js';
import {
  at,
  type Bounds,
  type BufferRef,
  copyStep,
  evenBounds,
  INPUT,
  inSubgroup,
  local,
  OUTPUT,
  onHost,
  type Round,
  relocated,
  SCRATCH,
  type Schedule,
  sliced,
} from './schedule.js';
import type { Thresholds } from './thresholds.js';

/** The ranks of a communicator by host, in their order. */
export class Hosts {
  readonly members: number[][] = [];
  readonly mostRanks: number;
  readonly fewestRanks: number;
  readonly #indexOfHost: number[] = [];

  private constructor(size: number, hostOf: (rank: number) => number, sharedRanks: number) {
    const byHost = new Map<number, number[]>();
    for (let rank = 0; rank < size; rank++) {
      const ranks = byHost.get(hostOf(rank));
      if (ranks === undefined) byHost.set(hostOf(rank), [rank]);
      else ranks.push(rank);
    }
    for (const ranks of byHost.values()) {
      const parts = Math.ceil(ranks.length / sharedRanks);
      const bounds = evenBounds(ranks.length, parts);
      for (let part = 0; part < parts; part++) this.members.push(ranks.slice(bounds(part), bounds(part + 1)));
    }
    for (const [host, ranks] of this.members.entries()) for (const rank of ranks) this.#indexOfHost[rank] = host;
    this.mostRanks = this.members.reduce((most, { length }) => Math.max(most, length), 0);
    this.fewestRanks = this.members.reduce((fewest, { length }) => Math.min(fewest, length), size);
  }

  /** A host with more than `sharedRanks` counts as several. Returns nothing if no two ranks share one. */
  static of(size: number, hostOf: (rank: number) => number, sharedRanks: number): Hosts | undefined {
    const hosts = new Hosts(size, hostOf, sharedRanks);
    return hosts.members.length < size ? hosts : undefined;
  }

  indexOf(rank: number): number {
    return this.#indexOfHost[rank];
  }

  /** The ranks of that rank's host, itself included. */
  localsOf(rank: number): readonly number[] {
    return this.members[this.#indexOfHost[rank]];
  }
}

/** A lane that this rank owns: its elements, and its owner on each host. */
interface Lane {
  readonly start: number;
  readonly count: number;
  readonly owners: readonly number[];
}

/** How an array is cut into lanes, as one rank sees it. */
class Lanes {
  readonly host: number;
  readonly own: Lane[] = [];
  /** This rank's share of the array, which is its lanes. */
  readonly start: number;
  readonly count: number;
  readonly #total: number;
  readonly #isOneLane: boolean;
  /** Where the share of each rank of this host begins. */
  readonly #starts: number[];

  constructor(thresholds: Thresholds, hosts: Hosts, rank: number, count: number, elementBytes: number) {
    const lanes = Math.max(1, Math.min(Math.floor((count * elementBytes) / thresholds.lane), hosts.mostRanks));
    const bounds: Bounds = evenBounds(count, lanes);
    const locals = hosts.localsOf(rank);
    const index = locals.indexOf(rank);
    const firstLaneOf = (owner: number): number => Math.ceil((owner * lanes) / locals.length);
    this.host = hosts.indexOf(rank);
    this.#total = count;
    this.#isOneLane = lanes === 1;
    this.#starts = Array.from({ length: locals.length + 1 }, (_, owner) => bounds(firstLaneOf(owner)));
    this.start = this.#starts[index];
    this.count = this.#starts[index + 1] - this.start;
    for (let lane = firstLaneOf(index); lane < firstLaneOf(index + 1); lane++) {
      const owners = hosts.members.map((ranks) => ranks[Math.floor((lane * ranks.length) / lanes)]);
      this.own.push({ start: bounds(lane), count: bounds(lane + 1) - bounds(lane), owners });
    }
  }

  get #isAlone(): boolean {
    return this.#starts.length === 2;
  }

  /** Leaves this rank's share of the host's inputs, reduced, in `share`. Returns where it is. */
  *reduceScatter(share: BufferRef): Generator<Round, BufferRef> {
    if (this.#isAlone) return INPUT;
    const whole = { ref: INPUT, count: this.#total };
    // In a reduce, all the ranks work on the one lane.
    const kind = this.#isOneLane ? Kind.Reduce : Kind.ReduceScatter;
    yield onHost(kind, 0, whole, { ref: share, count: this.count }, this.#starts);
    return share;
  }

  /** Gives every rank of the host all the shares, which lie in the outputs. */
  *allgather(): Schedule {
    if (this.#isAlone) return;
    const share = { ref: at(OUTPUT, this.start), count: this.count };
    const whole = { ref: OUTPUT, count: this.#total };
    yield this.#isOneLane
      ? onHost(Kind.Broadcast, 0, whole, whole)
      : onHost(Kind.Allgather, 0, share, whole, this.#starts);
  }

  /** `root` is an index among the ranks of the host. */
  *gather(share: BufferRef, root: number, isRoot: boolean): Schedule {
    const whole = { ref: OUTPUT, count: isRoot ? this.#total : 0 };
    if (this.#isAlone) yield local(copyStep(OUTPUT, share, this.count));
    else yield onHost(Kind.Gather, root, { ref: share, count: this.count }, whole, this.#starts);
  }
}

const NOTHING = { ref: INPUT, count: 0 };

/** Each host's first rank joins a barrier across the network, between two barriers of its host. */
export function* twoLevelBarrier(hosts: Hosts, rank: number): Schedule {
  const locals = hosts.localsOf(rank);
  const hostBarrier = locals.length > 1 ? [onHost(Kind.Barrier, 0, NOTHING, NOTHING)] : [];
  const leaders = hosts.members.map(([first]) => first);
  yield* hostBarrier;
  if (rank === locals[0]) yield* inSubgroup(leaders, barrier(hosts.indexOf(rank), leaders.length));
  yield* hostBarrier;
}

/** A broadcast within the root's host, one along each lane, and an allgather within each other host. */
export function* twoLevelBroadcast(
  thresholds: Thresholds,
  hosts: Hosts,
  rank: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const lanes = new Lanes(thresholds, hosts, rank, count, elementBytes);
  const rootHost = hosts.indexOf(root);
  const locals = hosts.localsOf(rank);
  const whole = { ref: OUTPUT, count };
  if (lanes.host === rootHost && locals.length > 1) yield onHost(Kind.Broadcast, locals.indexOf(root), whole, whole);
  for (const { start, count: length, owners } of lanes.own) {
    const schedule = broadcast(thresholds, lanes.host, owners.length, rootHost, length, elementBytes);
    yield* inSubgroup(owners, relocated(schedule, at(OUTPUT, start), at(OUTPUT, start)));
  }
  if (lanes.host !== rootHost) yield* lanes.allgather();
}

/** A reduce-scatter within each host, an allreduce along each lane, and an allgather within each host. */
export function* twoLevelAllreduce(
  thresholds: Thresholds,
  hosts: Hosts,
  rank: number,
  count: number,
  elementBytes: number,
): Schedule {
  const lanes = new Lanes(thresholds, hosts, rank, count, elementBytes);
  const share = yield* lanes.reduceScatter(at(OUTPUT, lanes.start));
  for (const { start, count: length, owners } of lanes.own) {
    const schedule = allreduce(thresholds, lanes.host, owners.length, length, elementBytes, true);
    yield* inSubgroup(owners, relocated(schedule, at(share, start - lanes.start), at(OUTPUT, start)));
  }
  yield* lanes.allgather();
}

/**
 * A reduce-scatter within each host, a reduce along each lane, and a gather within the root's host. Only the root has an
 * output, so the shares lie in scratch.
 */
export function twoLevelReduce(
  thresholds: Thresholds,
  hosts: Hosts,
  rank: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const rootHost = hosts.indexOf(root);
  // A share is at most two even parts of a slice, and a lane's own scratch as much again.
  const slice = (thresholds.maxScratch * hosts.fewestRanks) / 4;
  return sliced(count, slice / elementBytes, function* (total: number): Schedule {
    const lanes = new Lanes(thresholds, hosts, rank, total, elementBytes);
    const share = yield* lanes.reduceScatter(SCRATCH);
    for (const { start, count: length, owners } of lanes.own) {
      const schedule = reduce(thresholds, lanes.host, owners.length, rootHost, length, elementBytes);
      const offset = start - lanes.start;
      yield* inSubgroup(owners, relocated(schedule, at(share, offset), at(SCRATCH, offset), at(SCRATCH, lanes.count)));
    }
    if (lanes.host === rootHost) yield* lanes.gather(SCRATCH, hosts.localsOf(root).indexOf(root), rank === root);
  });
}
