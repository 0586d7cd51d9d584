// Turns the arguments of each collective into a Call.
import { boolean, integer } from '../../base/arguments.js';
import type { WaitOptions } from '../../base/deadline.js';
import { ELEMENT_TYPES } from '../../memory/element-types.js';
import { EMPTY_SPAN, type Span } from '../../memory/span.js';
import type { OperationName } from '../core/meters.js';
import { Call, Kind, type Starts } from './call.js';
import {
  blockAround,
  blockOf,
  type Member,
  operandOf,
  refuse,
  requireCount,
  requirePair,
  resultOf,
  startsOf,
} from './operands.js';
import { type Operator, operatorOf } from './operators.js';
import { digestOf, signatureOf } from './signature.js';

export type Options = WaitOptions &
  Partial<Record<'root' | 'op' | 'into' | 'exclusive' | 'counts' | 'sendCounts' | 'recvCounts', unknown>>;

/** A collective as its caller sees it. */
export interface Collective {
  readonly name: OperationName;
  readonly options: readonly (keyof Options)[];
  readonly syncName: string;
  readonly syncOptions: readonly (keyof Options)[];
  /** Takes options whose names have been checked. */
  readonly callOf: (member: Member, buffer: unknown, options: Options) => Call;
}

function collective(name: OperationName, callOf: Collective['callOf'], ...own: (keyof Options)[]): Collective {
  const syncOptions = [...own, 'timeoutMs'] as const;
  return { name, options: [...syncOptions, 'signal'], syncName: `${name}Sync`, syncOptions, callOf };
}

export const BARRIER: Call = new Call(Kind.Barrier, 0, 0, 0, ELEMENT_TYPES[0], undefined, EMPTY_SPAN, EMPTY_SPAN);

export const COLLECTIVES = {
  barrier: collective('barrier', () => BARRIER),
  broadcast: collective('broadcast', broadcastCall, 'root'),
  reduce: collective('reduce', reduceCall, 'root', 'op', 'into'),
  allreduce: collective('allreduce', allreduceCall, 'op', 'into'),
  reduceScatter: collective('reduceScatter', reduceScatterCall, 'op', 'into', 'counts'),
  scan: collective('scan', scanCall, 'op', 'into', 'exclusive'),
  gather: collective('gather', gatherCall, 'root', 'into', 'counts'),
  scatter: collective('scatter', scatterCall, 'root', 'into', 'counts'),
  allgather: collective('allgather', allgatherCall, 'into', 'counts'),
  alltoall: collective('alltoall', alltoallCall, 'into', 'sendCounts', 'recvCounts'),
} as const;

export function rootOf({ size }: Member, { root }: Options): number {
  return root === undefined ? 0 : integer('root', root, 0, size - 1) | 0;
}

/** A call whose buffers have one size on all ranks. */
function uniformCall(kind: Kind, root: number, input: Span, output: Span, operator: Operator | undefined): Call {
  const { type } = input;
  const signature = signatureOf(kind, type.code, operator === undefined ? 0 : operator.code, root, 0);
  return new Call(kind, signature, input.count, root, type, operator, input, output);
}

function broadcastCall(member: Member, buffer: unknown, options: Options): Call {
  const root = rootOf(member, options);
  const data = operandOf('buffer', buffer);
  return uniformCall(Kind.Broadcast, root, data, data, undefined);
}

function reduceCall(member: Member, buffer: unknown, options: Options): Call {
  const root = rootOf(member, options);
  const input = operandOf('buffer', buffer);
  const output = member.rank === root ? resultOf(input, options.into) : EMPTY_SPAN;
  return uniformCall(Kind.Reduce, root, input, output, operatorOf(options.op, input.type));
}

export function allreduceCall(_member: Member, buffer: unknown, { op, into }: Options): Call {
  const input = operandOf('buffer', buffer);
  const operator = operatorOf(op, input.type);
  return uniformCall(Kind.Allreduce, 0, input, resultOf(input, into), operator);
}

function scanCall(_member: Member, buffer: unknown, { op, into, exclusive }: Options): Call {
  const kind = exclusive !== undefined && boolean('exclusive', exclusive) ? Kind.ExclusiveScan : Kind.Scan;
  const input = operandOf('buffer', buffer);
  return uniformCall(kind, 0, input, resultOf(input, into), operatorOf(op, input.type));
}

function reduceScatterCall(member: Member, buffer: unknown, { op, into, counts }: Options): Call {
  const starts = startsOf(member, 'counts', counts);
  const whole = operandOf('buffer', buffer);
  const part = operandOf('into', into);
  const { type } = whole;
  const operator = operatorOf(op, type);
  const block = blockAround(member, 'buffer', whole, part, starts);
  const signature = signatureOf(Kind.ReduceScatter, type.code, operator.code, 0, digestOf(starts));
  return new Call(Kind.ReduceScatter, signature, whole.count, 0, type, operator, whole, part, block, starts);
}

/** `named` is the kind in its signature. */
export function allgatherCall(member: Member, buffer: unknown, options: Options, named: Kind = Kind.Allgather): Call {
  const starts = startsOf(member, 'counts', options.counts);
  const part = operandOf('buffer', buffer);
  const whole = operandOf('into', options.into);
  const { type } = whole;
  const block = blockAround(member, 'into', whole, part, starts);
  const signature = signatureOf(named, type.code, 0, 0, digestOf(starts));
  return new Call(Kind.Allgather, signature, whole.count, 0, type, undefined, part, whole, block, undefined, starts);
}

/** A call in which only the two ends of each transfer agree on its count. */
function pairwiseCall(
  kind: Kind,
  root: number,
  input: Span,
  output: Span,
  block: number,
  inputStarts?: Starts,
  outputStarts?: Starts,
): Call {
  const { type } = kind === Kind.Scatter ? output : input;
  const signature = signatureOf(kind, type.code, 0, root, 0);
  return new Call(kind, signature, undefined, root, type, undefined, input, output, block, inputStarts, outputStarts);
}

function gatherCall(member: Member, buffer: unknown, options: Options): Call {
  const { rank } = member;
  const root = rootOf(member, options);
  const starts = startsOf(member, 'counts', options.counts);
  const part = operandOf('buffer', buffer);
  if (rank === root) {
    const whole = operandOf('into', options.into);
    const block = blockAround(member, 'into', whole, part, starts);
    return pairwiseCall(Kind.Gather, root, part, whole, block, undefined, starts);
  }
  if (starts !== undefined) requireCount('buffer', part, starts[rank + 1] - starts[rank]);
  return pairwiseCall(Kind.Gather, root, part, EMPTY_SPAN, part.count);
}

function scatterCall(member: Member, buffer: unknown, options: Options): Call {
  const { rank } = member;
  const root = rootOf(member, options);
  const starts = startsOf(member, 'counts', options.counts);
  const part = operandOf('into', options.into);
  if (rank === root) {
    const whole = operandOf('buffer', buffer);
    return pairwiseCall(Kind.Scatter, root, whole, part, blockAround(member, 'buffer', whole, part, starts), starts);
  }
  if (starts !== undefined) requireCount('into', part, starts[rank + 1] - starts[rank]);
  return pairwiseCall(Kind.Scatter, root, EMPTY_SPAN, part, part.count);
}

function evenStarts({ size }: Member, block: number): Starts {
  return Array.from({ length: size + 1 }, (_, rank) => rank * block);
}

/** Its call has starts for both buffers, or for neither. */
function alltoallCall(member: Member, buffer: unknown, options: Options): Call {
  const { rank } = member;
  let sent = startsOf(member, 'sendCounts', options.sendCounts);
  let received = startsOf(member, 'recvCounts', options.recvCounts);
  const input = operandOf('buffer', buffer);
  const output = operandOf('into', options.into);
  let kept = blockOf(member, 'buffer', input, sent, 'sendCounts');
  let expected = blockOf(member, 'into', output, received, 'recvCounts');
  requirePair(input, 'into', output, 0, input.overlaps(output) ? input.count : output.count);
  if (sent !== undefined || received !== undefined) {
    sent ??= evenStarts(member, kept);
    received ??= evenStarts(member, expected);
    kept = sent[rank + 1] - sent[rank];
    expected = received[rank + 1] - received[rank];
  }
  if (kept !== expected) {
    refuse(`Rank ${rank} sends itself ${kept} elements, but expects ${expected}. Make the two counts equal.`);
  }
  return pairwiseCall(Kind.Alltoall, 0, input, output, kept, sent, received);
}
