// What one rank does in a collective, as plain data. Offsets and counts are in elements.
import type { Kind, Starts } from '../call.js';

type BufferName = 'input' | 'output' | 'scratch';

/** A position in one of a collective's three buffers. */
export interface BufferRef {
  readonly buffer: BufferName;
  readonly offset: number;
}

/** `to = left op right`, or a copy of `left` if there is no `right`. `to` equals an operand or overlaps none. */
export interface Step {
  readonly to: BufferRef;
  readonly left: BufferRef;
  readonly right: BufferRef | undefined;
  readonly count: number;
}

/** Between two ranks, transfers match in their order. An empty one is sent like any other. */
export interface Transfer {
  readonly peer: number;
  readonly ref: BufferRef;
  readonly count: number;
  /** A step that runs as soon as this receive's data is there, while the round's other transfers go on. */
  readonly onArrival: Step | undefined;
}

export interface Range {
  readonly ref: BufferRef;
  readonly count: number;
}

/** A collective among the ranks of this host, in shared memory. Its root and its blocks go by their indices there. */
export interface HostPhase {
  readonly kind: Kind;
  readonly root: number;
  readonly input: Range;
  readonly output: Range;
  /** Those of the buffer that is divided. */
  readonly starts: Starts | undefined;
}

/** A round's transfers start together. Its steps run in order once the transfers have all ended. */
export interface Round {
  readonly sends: readonly Transfer[];
  readonly receives: readonly Transfer[];
  readonly steps: readonly Step[];
  /** In place of transfers. */
  readonly phase: HostPhase | undefined;
}

/** Rounds are made on demand, so the first costs little. Schedules are joined with `yield*`. */
export type Schedule = Iterable<Round>;

/** Where a block starts. Blocks lie end to end, so the start of the block after the last is the total. */
export type Bounds = (block: number) => number;

export const INPUT: BufferRef = { buffer: 'input', offset: 0 };
export const OUTPUT: BufferRef = { buffer: 'output', offset: 0 };
export const SCRATCH: BufferRef = { buffer: 'scratch', offset: 0 };

export function at(ref: BufferRef, offset: number): BufferRef {
  return { buffer: ref.buffer, offset: ref.offset + offset };
}

export function transfer(peer: number, ref: BufferRef, count: number, onArrival?: Step): Transfer {
  return { peer, ref, count, onArrival };
}

/** A transfer of the blocks from `first` up to `end`. */
export function blocks(peer: number, ref: BufferRef, bounds: Bounds, first: number, end: number = first + 1): Transfer {
  return transfer(peer, at(ref, bounds(first)), bounds(end) - bounds(first));
}

export function copyStep(to: BufferRef, from: BufferRef, count: number): Step {
  return { to, left: from, right: undefined, count };
}

export function reduceStep(to: BufferRef, left: BufferRef, right: BufferRef, count: number): Step {
  return { to, left, right, count };
}

export function round(sends: Transfer[], receives: Transfer[], steps: Step[] = []): Round {
  return { sends, receives, steps, phase: undefined };
}

export function onHost(kind: Kind, root: number, input: Range, output: Range, starts?: Starts): Round {
  return { sends: [], receives: [], steps: [], phase: { kind, root, input, output, starts } };
}

export function local(step: Step): Round {
  return round([], [], [step]);
}

/** Cuts `count` elements into `parts` blocks of nearly one size. */
export function evenBounds(count: number, parts: number): Bounds {
  const smallest = Math.floor(count / parts);
  return (block) => block * smallest + Math.min(block, count % parts);
}

/** Cuts a transfer into pieces of at most `segment` elements. */
export function segmented({ peer, ref, count, onArrival: step }: Transfer, segment: number): Transfer[] {
  return Array.from({ length: Math.max(1, Math.ceil(count / segment)) }, (_, index) => {
    const start = index * segment;
    const length = Math.min(segment, count - start);
    const part = step && {
      to: at(step.to, start),
      left: at(step.left, start),
      right: step.right && at(step.right, start),
      count: length,
    };
    return transfer(peer, at(ref, start), length, part);
  });
}

/** Maps a schedule that was made for `members.length` ranks onto those members of a larger group. */
export function* inSubgroup(members: readonly number[], schedule: Schedule): Schedule {
  const move = ({ peer, ref, count, onArrival }: Transfer): Transfer => transfer(members[peer], ref, count, onArrival);
  for (const { sends, receives, steps } of schedule) yield round(sends.map(move), receives.map(move), [...steps]);
}

/** Runs a schedule on other buffers than its own. Allreduce, reduce and scan allow the input to be the output. */
export function* relocated(
  schedule: Schedule,
  input: BufferRef,
  output: BufferRef,
  scratch: BufferRef = SCRATCH,
): Schedule {
  const bases = { input, output, scratch };
  const move = ({ buffer, offset }: BufferRef): BufferRef => at(bases[buffer], offset);
  const moveRange = ({ ref, count }: Range): Range => ({ ref: move(ref), count });
  const moveStep = ({ to, left, right, count }: Step): Step => ({
    to: move(to),
    left: move(left),
    right: right && move(right),
    count,
  });
  const moveTransfer = ({ peer, ref, count, onArrival }: Transfer): Transfer =>
    transfer(peer, move(ref), count, onArrival && moveStep(onArrival));
  for (const { sends, receives, steps, phase } of schedule) {
    if (phase === undefined) yield round(sends.map(moveTransfer), receives.map(moveTransfer), steps.map(moveStep));
    else yield onHost(phase.kind, phase.root, moveRange(phase.input), moveRange(phase.output), phase.starts);
  }
}

/** Runs a reduction on one slice of its arrays after another, each of at most `most` elements, to bound its scratch. */
export function* sliced(count: number, most: number, scheduleOf: (count: number) => Schedule): Schedule {
  const slices = Math.ceil(count / Math.max(1, Math.floor(most)));
  if (slices <= 1) {
    yield* scheduleOf(count);
    return;
  }
  const bounds = evenBounds(count, slices);
  for (let slice = 0; slice < slices; slice++) {
    const start = bounds(slice);
    yield* relocated(scheduleOf(bounds(slice + 1) - start), at(INPUT, start), at(OUTPUT, start));
  }
}
