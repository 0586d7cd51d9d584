// Chooses the schedule of a call whose ranks do not all share memory.
import { type Call, Kind } from '../call.js';
import { allgather, alltoall, barrier, broadcast, gather, scatter } from './movement.js';
import { allreduce, reduce, reduceScatter, scan } from './reductions.js';
import type { Bounds, Schedule } from './schedule.js';
import type { Thresholds } from './thresholds.js';
import { type Hosts, twoLevelAllreduce, twoLevelBarrier, twoLevelBroadcast, twoLevelReduce } from './two-level.js';

/** What the choice depends on, beside the call's arguments. */
export interface Topology {
  readonly size: number;
  /** Set if some of the ranks share memory. */
  readonly hosts: Hosts | undefined;
  readonly thresholds: Thresholds;
}

/** With the signature, it settles the schedule. There is none if more than one number would be needed. */
export function shapeOf(call: Call): number | undefined {
  if (call.inputStarts !== undefined || call.outputStarts !== undefined) return undefined;
  return call.kind === Kind.Alltoall && call.input.overlaps(call.output) ? undefined : (call.count ?? call.block);
}

/** `rank` may be another's. Only the peers of its schedule are then right. */
export function scheduleOf({ size, hosts, thresholds }: Topology, call: Call, rank: number): Schedule {
  const { kind, root, count = 0 } = call;
  const elementBytes = call.type.bytes;
  const native = call.operator?.call === undefined;
  const sent: Bounds = (block) => call.inputStart(block);
  const received: Bounds = (block) => call.outputStart(block);
  // A host's ranks need not be consecutive, so in two levels an operator must commute.
  if (hosts !== undefined && native) {
    if (kind === Kind.Barrier) return twoLevelBarrier(hosts, rank);
    if (kind === Kind.Broadcast) return twoLevelBroadcast(thresholds, hosts, rank, root, count, elementBytes);
    if (kind === Kind.Reduce) return twoLevelReduce(thresholds, hosts, rank, root, count, elementBytes);
    if (kind === Kind.Allreduce) return twoLevelAllreduce(thresholds, hosts, rank, count, elementBytes);
  }
  switch (kind) {
    case Kind.Barrier:
      return barrier(rank, size);
    case Kind.Broadcast:
      return broadcast(thresholds, rank, size, root, count, elementBytes);
    case Kind.Reduce:
      return reduce(thresholds, rank, size, root, count, elementBytes);
    case Kind.Allreduce:
      return allreduce(thresholds, rank, size, count, elementBytes, native);
    case Kind.ReduceScatter:
      return reduceScatter(thresholds, rank, size, sent, elementBytes, native);
    case Kind.Scan:
    case Kind.ExclusiveScan:
      return scan(thresholds, rank, size, count, elementBytes, kind === Kind.ExclusiveScan);
    case Kind.Gather:
      return gather(thresholds, rank, size, root, received);
    case Kind.Scatter:
      return scatter(thresholds, rank, size, root, sent);
    case Kind.Alltoall:
      return alltoall(thresholds, rank, size, sent, received, call.input.overlaps(call.output));
    default:
      return allgather(rank, size, received);
  }
}
