// Turns the arguments of each collective into what the executor runs.
import { boolean, integer, knownOptions } from '../../base/arguments.js';
import { WAIT_OPTIONS, type WaitOptions } from '../../base/deadline.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import type { Group } from '../group.js';
import { allgather, alltoall, barrier, broadcast, gather, scatter } from './algorithms/movement.js';
import { allreduce, reduce, reduceScatter, scan } from './algorithms/reductions.js';
import { type Bounds, evenBounds, type Schedule } from './algorithms/schedule.js';
import { THRESHOLDS } from './algorithms/thresholds.js';
import { twoLevelAllreduce, twoLevelBarrier, twoLevelBroadcast } from './algorithms/two-level.js';
import { ELEMENT_TYPES, type ElementType } from './elements.js';
import {
  countsOf,
  divide,
  divideAround,
  type Operand,
  operandOf,
  refuse,
  requireCount,
  requirePair,
  resultOf,
} from './operands.js';
import { type Operator, operatorOf } from './operators.js';
import { digestOf, KINDS, signatureOf } from './signature.js';

/** How the ranks of one host can divide a reduction among themselves. */
export interface Sharing {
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
  readonly sharing: Sharing | undefined;
  scheduleOf(rank: number): Schedule;
}

type Options = WaitOptions &
  Partial<Record<'root' | 'op' | 'into' | 'exclusive' | 'counts' | 'sendCounts' | 'recvCounts', unknown>>;

const OPTIONS = {
  barrier: WAIT_OPTIONS,
  broadcast: ['root', ...WAIT_OPTIONS],
  reduce: ['root', 'op', 'into', ...WAIT_OPTIONS],
  allreduce: ['op', 'into', ...WAIT_OPTIONS],
  reduceScatter: ['op', 'into', 'counts', ...WAIT_OPTIONS],
  scan: ['op', 'into', 'exclusive', ...WAIT_OPTIONS],
  gather: ['root', 'into', 'counts', ...WAIT_OPTIONS],
  scatter: ['root', 'into', 'counts', ...WAIT_OPTIONS],
  allgather: ['into', 'counts', ...WAIT_OPTIONS],
  alltoall: ['into', 'sendCounts', 'recvCounts', ...WAIT_OPTIONS],
} as const;

function optionsOf(caller: keyof typeof OPTIONS, options: unknown): Options {
  return knownOptions<Options>(caller, options as Options, OPTIONS[caller]);
}

function rootOf({ size }: Group, { root }: Options): number {
  return root === undefined ? 0 : integer('root', root, 0, size - 1);
}

function isWorthSharing({ size }: Group, { span }: Operand, operator: Operator): boolean {
  return operator.call === undefined && size > 1 && span.bytes >= size * THRESHOLDS.sharedBlock;
}

function evenSharing(group: Group, input: Operand, operator: Operator, root: number | undefined): Sharing | undefined {
  if (!isWorthSharing(group, input, operator)) return undefined;
  return { bounds: evenBounds(input.count, group.size), root, scatters: false };
}

// Every call is a literal with its fields in one order, so that the executor sees one shape.

export function barrierCall({ size, hosts }: Group, _buffer: unknown, options: unknown): Call {
  optionsOf('barrier', options);
  return {
    signature: signatureOf(KINDS.barrier, 0, 0, 0, 0),
    count: 0,
    shape: 0,
    type: ELEMENT_TYPES[0],
    operator: undefined,
    input: EMPTY_SPAN,
    output: EMPTY_SPAN,
    sharing: undefined,
    scheduleOf: (rank) => (hosts === undefined ? barrier(rank, size) : twoLevelBarrier(THRESHOLDS, hosts, rank)),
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
  sharing?: Sharing,
): Call {
  const signature = signatureOf(kind, type.code, operator?.code ?? 0, root, 0);
  return { signature, count, shape: count, type, operator, input: span, output, sharing, scheduleOf };
}

export function broadcastCall(group: Group, buffer: unknown, options: unknown): Call {
  const root = rootOf(group, optionsOf('broadcast', options));
  const data = operandOf('buffer', buffer);
  return uniformCall(KINDS.broadcast, root, data, data.span, undefined, (rank) =>
    group.hosts === undefined
      ? broadcast(THRESHOLDS, rank, group.size, root, data.count, data.type.bytes)
      : twoLevelBroadcast(THRESHOLDS, group.hosts, rank, root, data.count, data.type.bytes),
  );
}

export function reduceCall(group: Group, buffer: unknown, options: unknown): Call {
  const given = optionsOf('reduce', options);
  const root = rootOf(group, given);
  const input = operandOf('buffer', buffer);
  const output = group.rank === root ? resultOf(input, given.into) : EMPTY_SPAN;
  const operator = operatorOf(given.op, input.type);
  const scheduleOf = (rank: number): Schedule =>
    reduce(THRESHOLDS, rank, group.size, root, input.count, input.type.bytes);
  return uniformCall(
    KINDS.reduce,
    root,
    input,
    output,
    operator,
    scheduleOf,
    evenSharing(group, input, operator, root),
  );
}

export function allreduceCall(group: Group, buffer: unknown, options: unknown): Call {
  const { op, into } = optionsOf('allreduce', options);
  const input = operandOf('buffer', buffer);
  const operator = operatorOf(op, input.type);
  const native = operator.call === undefined;
  const scheduleOf = (rank: number): Schedule =>
    native && group.hosts !== undefined
      ? twoLevelAllreduce(THRESHOLDS, group.hosts, rank, input.count, input.type.bytes)
      : allreduce(THRESHOLDS, rank, group.size, input.count, input.type.bytes, native);
  const sharing = evenSharing(group, input, operator, undefined);
  return uniformCall(KINDS.allreduce, 0, input, resultOf(input, into), operator, scheduleOf, sharing);
}

export function scanCall(group: Group, buffer: unknown, options: unknown): Call {
  const { op, into, exclusive: given = false } = optionsOf('scan', options);
  const exclusive = boolean('exclusive', given);
  const input = operandOf('buffer', buffer);
  const kind = exclusive ? KINDS['exclusive scan'] : KINDS.scan;
  return uniformCall(kind, 0, input, resultOf(input, into), operatorOf(op, input.type), (rank) =>
    scan(rank, group.size, input.count, exclusive),
  );
}

export function reduceScatterCall(group: Group, buffer: unknown, options: unknown): Call {
  const { op, into, counts: given } = optionsOf('reduceScatter', options);
  const counts = countsOf(group, 'counts', given);
  const whole = operandOf('buffer', buffer);
  const part = operandOf('into', into);
  const { type, count } = whole;
  const operator = operatorOf(op, type);
  const bounds = divideAround(group, whole, part, counts);
  return {
    signature: signatureOf(KINDS.reduceScatter, type.code, operator.code, 0, digestOf(counts)),
    count,
    shape: counts === undefined ? count : undefined,
    type,
    operator,
    input: whole.span,
    output: part.span,
    sharing: isWorthSharing(group, whole, operator) ? { bounds, root: undefined, scatters: true } : undefined,
    scheduleOf: (rank) => reduceScatter(THRESHOLDS, rank, group.size, bounds, type.bytes),
  };
}

/** `kind` lets split and dup, which are allgathers, be told from a user's. */
export function allgatherCall(group: Group, buffer: unknown, options: unknown, kind: number = KINDS.allgather): Call {
  const { into, counts: given } = optionsOf('allgather', options);
  const counts = countsOf(group, 'counts', given);
  const part = operandOf('buffer', buffer);
  const whole = operandOf('into', into);
  const bounds = divideAround(group, whole, part, counts);
  return {
    signature: signatureOf(kind, whole.type.code, 0, 0, digestOf(counts)),
    count: whole.count,
    shape: counts === undefined ? whole.count : undefined,
    type: whole.type,
    operator: undefined,
    input: part.span,
    output: whole.span,
    sharing: undefined,
    scheduleOf: (rank) => allgather(rank, group.size, bounds),
  };
}

/** A gather or a scatter. Only the root has the whole, and needs the counts. */
export function rootedCall(name: 'gather' | 'scatter', group: Group, buffer: unknown, options: unknown): Call {
  const given = optionsOf(name, options);
  const gathers = name === 'gather';
  const root = rootOf(group, given);
  const counts = countsOf(group, 'counts', given.counts);
  const part = gathers ? operandOf('buffer', buffer) : operandOf('into', given.into);
  let bounds: Bounds = (block) => block * part.count;
  let whole = EMPTY_SPAN;
  if (group.rank === root) {
    const operand = gathers ? operandOf('into', given.into) : operandOf('buffer', buffer);
    bounds = divideAround(group, operand, part, counts);
    whole = operand.span;
  } else if (counts !== undefined) requireCount(part, counts[group.rank]);
  return {
    signature: signatureOf(KINDS[name], part.type.code, 0, root, 0),
    count: undefined,
    shape: counts === undefined ? part.count : undefined,
    type: part.type,
    operator: undefined,
    input: gathers ? part.span : whole,
    output: gathers ? whole : part.span,
    sharing: undefined,
    scheduleOf: (rank) => (gathers ? gather : scatter)(THRESHOLDS, rank, group.size, root, bounds),
  };
}

export function alltoallCall(group: Group, buffer: unknown, options: unknown): Call {
  const given = optionsOf('alltoall', options);
  const sendCounts = countsOf(group, 'sendCounts', given.sendCounts);
  const recvCounts = countsOf(group, 'recvCounts', given.recvCounts);
  const input = operandOf('buffer', buffer);
  const output = operandOf('into', given.into);
  const sent = divide(group, input, sendCounts, 'sendCounts');
  const received = divide(group, output, recvCounts, 'recvCounts');
  const inPlace = input.span.overlaps(output.span);
  requirePair(input, output, 0, inPlace ? input.count : output.count);
  const [kept, expected] = [sent, received].map((bounds) => bounds(group.rank + 1) - bounds(group.rank));
  if (kept !== expected) {
    refuse(`Rank ${group.rank} sends itself ${kept} elements, but expects ${expected}. Make the two counts equal.`);
  }
  return {
    signature: signatureOf(KINDS.alltoall, input.type.code, 0, 0, 0),
    count: undefined,
    shape: sendCounts === undefined && recvCounts === undefined && !inPlace ? input.count : undefined,
    type: input.type,
    operator: undefined,
    input: input.span,
    output: output.span,
    sharing: undefined,
    scheduleOf: (rank) => alltoall(THRESHOLDS, rank, group.size, sent, received, inPlace),
  };
}
