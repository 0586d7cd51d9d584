// Turns the arguments of each collective into what the executor runs.
import { boolean, integer } from '../../base/arguments.js';
import type { WaitOptions } from '../../base/deadline.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import { allgather, alltoall, barrier, broadcast, gather, scatter } from './algorithms/movement.js';
import { allreduce, reduce, reduceScatter, scan } from './algorithms/reductions.js';
import { type Bounds, evenBounds, type Schedule } from './algorithms/schedule.js';
import type { Thresholds } from './algorithms/thresholds.js';
import { type Hosts, twoLevelAllreduce, twoLevelBarrier, twoLevelBroadcast } from './algorithms/two-level.js';
import {
  countsOf,
  divide,
  divideAround,
  type Member,
  type Operand,
  operandOf,
  refuse,
  requireCount,
  requirePair,
  resultOf,
} from './operands.js';
import { ELEMENT_TYPES, type ElementType, type Operator, operatorOf } from './operators.js';
import { digestOf, KINDS, signatureOf } from './signature.js';

/** What the choice of an algorithm depends on, beside the call's arguments. */
export interface Topology extends Member {
  /** Set if collectives go in two levels. */
  readonly hosts: Hosts | undefined;
  readonly thresholds: Thresholds;
}

/** How the ranks of one host divide a single-copy reduction among themselves. */
export interface Division {
  /** Each rank reduces its block. */
  readonly bounds: Bounds;
  /** The one rank that gets the result, if not all do. */
  readonly root: number | undefined;
  /** Whether each rank gets only its own block. */
  readonly scatters: boolean;
}

export interface Call {
  readonly signature: number;
  /** The count on which all ranks agree. Where only the two ends of each message do, there is none. */
  readonly count: number | undefined;
  /** With the signature, it settles the schedule. There is none if more than one number would be needed. */
  readonly shape: number | undefined;
  readonly type: ElementType;
  readonly operator: Operator | undefined;
  readonly input: Span;
  readonly output: Span;
  /** Set for a reduction that is worth doing in the peers' arrays. */
  readonly division: Division | undefined;
  scheduleOf(rank: number): Schedule;
}

export type Options = WaitOptions &
  Partial<Record<'root' | 'op' | 'into' | 'exclusive' | 'counts' | 'sendCounts' | 'recvCounts', unknown>>;

/** A collective as its caller sees it. */
export interface Collective {
  readonly name: string;
  readonly options: readonly (keyof Options)[];
  readonly syncName: string;
  readonly syncOptions: readonly (keyof Options)[];
  /** Takes options whose names have been checked. */
  readonly callOf: (topology: Topology, buffer: unknown, options: Options) => Call;
}

function collective(name: string, callOf: Collective['callOf'], ...own: (keyof Options)[]): Collective {
  const syncOptions = [...own, 'timeoutMs'] as const;
  return { name, options: [...syncOptions, 'signal'], syncName: `${name}Sync`, syncOptions, callOf };
}

export const COLLECTIVES = {
  barrier: collective('barrier', barrierCall),
  broadcast: collective('broadcast', broadcastCall, 'root'),
  reduce: collective('reduce', reduceCall, 'root', 'op', 'into'),
  allreduce: collective('allreduce', allreduceCall, 'op', 'into'),
  reduceScatter: collective('reduceScatter', reduceScatterCall, 'op', 'into', 'counts'),
  scan: collective('scan', scanCall, 'op', 'into', 'exclusive'),
  gather: collective('gather', (...given) => rootedCall('gather', ...given), 'root', 'into', 'counts'),
  scatter: collective('scatter', (...given) => rootedCall('scatter', ...given), 'root', 'into', 'counts'),
  allgather: collective('allgather', allgatherCall, 'into', 'counts'),
  alltoall: collective('alltoall', alltoallCall, 'into', 'sendCounts', 'recvCounts'),
} as const;

function rootOf({ size }: Topology, { root }: Options): number {
  return root === undefined ? 0 : integer('root', root, 0, size - 1);
}

function suitsSingleCopy({ size, thresholds }: Topology, { span }: Operand, operator: Operator): boolean {
  return operator.call === undefined && size > 1 && span.bytes >= size * thresholds.sharedBlock;
}

function evenDivision(
  topology: Topology,
  input: Operand,
  operator: Operator,
  root: number | undefined,
): Division | undefined {
  if (!suitsSingleCopy(topology, input, operator)) return undefined;
  return { bounds: evenBounds(input.count, topology.size), root, scatters: false };
}

// Every call is a literal with its fields in one order, so that the executor sees one shape.

export function barrierCall({ size, hosts, thresholds }: Topology): Call {
  return {
    signature: signatureOf(KINDS.barrier, 0, 0, 0, 0),
    count: 0,
    shape: 0,
    type: ELEMENT_TYPES[0],
    operator: undefined,
    input: EMPTY_SPAN,
    output: EMPTY_SPAN,
    division: undefined,
    scheduleOf: (rank) => (hosts === undefined ? barrier(rank, size) : twoLevelBarrier(thresholds, hosts, rank)),
  };
}

/** A call whose buffers have one size on all ranks. */
function uniformCall(
  kind: number,
  root: number,
  { count, type, span }: Operand,
  output: Span,
  operator: Operator | undefined,
  scheduleOf: (rank: number) => Schedule,
  division?: Division,
): Call {
  const signature = signatureOf(kind, type.code, operator?.code ?? 0, root, 0);
  return { signature, count, shape: count, type, operator, input: span, output, division, scheduleOf };
}

function broadcastCall(topology: Topology, buffer: unknown, options: Options): Call {
  const root = rootOf(topology, options);
  const data = operandOf('buffer', buffer);
  return uniformCall(KINDS.broadcast, root, data, data.span, undefined, (rank) =>
    topology.hosts === undefined
      ? broadcast(topology.thresholds, rank, topology.size, root, data.count, data.type.bytes)
      : twoLevelBroadcast(topology.thresholds, topology.hosts, rank, root, data.count, data.type.bytes),
  );
}

function reduceCall(topology: Topology, buffer: unknown, options: Options): Call {
  const root = rootOf(topology, options);
  const input = operandOf('buffer', buffer);
  const output = topology.rank === root ? resultOf(input, options.into) : EMPTY_SPAN;
  const operator = operatorOf(options.op, input.type);
  const scheduleOf = (rank: number): Schedule =>
    reduce(topology.thresholds, rank, topology.size, root, input.count, input.type.bytes);
  return uniformCall(
    KINDS.reduce,
    root,
    input,
    output,
    operator,
    scheduleOf,
    evenDivision(topology, input, operator, root),
  );
}

export function allreduceCall(topology: Topology, buffer: unknown, options: Options): Call {
  const { op, into } = options;
  const input = operandOf('buffer', buffer);
  const operator = operatorOf(op, input.type);
  const native = operator.call === undefined;
  const scheduleOf = (rank: number): Schedule =>
    native && topology.hosts !== undefined
      ? twoLevelAllreduce(topology.thresholds, topology.hosts, rank, input.count, input.type.bytes)
      : allreduce(topology.thresholds, rank, topology.size, input.count, input.type.bytes, native);
  const division = evenDivision(topology, input, operator, undefined);
  return uniformCall(KINDS.allreduce, 0, input, resultOf(input, into), operator, scheduleOf, division);
}

function scanCall(topology: Topology, buffer: unknown, options: Options): Call {
  const { op, into, exclusive: given = false } = options;
  const exclusive = boolean('exclusive', given);
  const input = operandOf('buffer', buffer);
  const kind = exclusive ? KINDS['exclusive scan'] : KINDS.scan;
  return uniformCall(kind, 0, input, resultOf(input, into), operatorOf(op, input.type), (rank) =>
    scan(rank, topology.size, input.count, exclusive),
  );
}

function reduceScatterCall(topology: Topology, buffer: unknown, options: Options): Call {
  const { op, into, counts: given } = options;
  const counts = countsOf(topology, 'counts', given);
  const whole = operandOf('buffer', buffer);
  const part = operandOf('into', into);
  const { type, count } = whole;
  const operator = operatorOf(op, type);
  const bounds = divideAround(topology, whole, part, counts);
  return {
    signature: signatureOf(KINDS.reduceScatter, type.code, operator.code, 0, digestOf(counts)),
    count,
    shape: counts === undefined ? count : undefined,
    type,
    operator,
    input: whole.span,
    output: part.span,
    division: suitsSingleCopy(topology, whole, operator) ? { bounds, root: undefined, scatters: true } : undefined,
    scheduleOf: (rank) => reduceScatter(topology.thresholds, rank, topology.size, bounds, type.bytes),
  };
}

/** `kind` lets split and dup, which are allgathers, be told from a user's. */
export function allgatherCall(
  topology: Topology,
  buffer: unknown,
  options: Options,
  kind: number = KINDS.allgather,
): Call {
  const { into, counts: given } = options;
  const counts = countsOf(topology, 'counts', given);
  const part = operandOf('buffer', buffer);
  const whole = operandOf('into', into);
  const bounds = divideAround(topology, whole, part, counts);
  return {
    signature: signatureOf(kind, whole.type.code, 0, 0, digestOf(counts)),
    count: whole.count,
    shape: counts === undefined ? whole.count : undefined,
    type: whole.type,
    operator: undefined,
    input: part.span,
    output: whole.span,
    division: undefined,
    scheduleOf: (rank) => allgather(rank, topology.size, bounds),
  };
}

/** A gather or a scatter. Only the root has the whole, and needs the counts. */
function rootedCall(name: 'gather' | 'scatter', topology: Topology, buffer: unknown, options: Options): Call {
  const gathers = name === 'gather';
  const root = rootOf(topology, options);
  const counts = countsOf(topology, 'counts', options.counts);
  const part = gathers ? operandOf('buffer', buffer) : operandOf('into', options.into);
  let bounds: Bounds = (block) => block * part.count;
  let whole = EMPTY_SPAN;
  if (topology.rank === root) {
    const operand = gathers ? operandOf('into', options.into) : operandOf('buffer', buffer);
    bounds = divideAround(topology, operand, part, counts);
    whole = operand.span;
  } else if (counts !== undefined) requireCount(part, counts[topology.rank]);
  return {
    signature: signatureOf(KINDS[name], part.type.code, 0, root, 0),
    count: undefined,
    shape: counts === undefined ? part.count : undefined,
    type: part.type,
    operator: undefined,
    input: gathers ? part.span : whole,
    output: gathers ? whole : part.span,
    division: undefined,
    scheduleOf: (rank) => (gathers ? gather : scatter)(topology.thresholds, rank, topology.size, root, bounds),
  };
}

function alltoallCall(topology: Topology, buffer: unknown, options: Options): Call {
  const sendCounts = countsOf(topology, 'sendCounts', options.sendCounts);
  const recvCounts = countsOf(topology, 'recvCounts', options.recvCounts);
  const input = operandOf('buffer', buffer);
  const output = operandOf('into', options.into);
  const sent = divide(topology, input, sendCounts, 'sendCounts');
  const received = divide(topology, output, recvCounts, 'recvCounts');
  const inPlace = input.span.overlaps(output.span);
  requirePair(input, output, 0, inPlace ? input.count : output.count);
  const [kept, expected] = [sent, received].map((bounds) => bounds(topology.rank + 1) - bounds(topology.rank));
  if (kept !== expected) {
    refuse(`Rank ${topology.rank} sends itself ${kept} elements, but expects ${expected}. Make the two counts equal.`);
  }
  return {
    signature: signatureOf(KINDS.alltoall, input.type.code, 0, 0, 0),
    count: undefined,
    shape: sendCounts === undefined && recvCounts === undefined && !inPlace ? input.count : undefined,
    type: input.type,
    operator: undefined,
    input: input.span,
    output: output.span,
    division: undefined,
    scheduleOf: (rank) => alltoall(topology.thresholds, rank, topology.size, sent, received, inPlace),
  };
}
