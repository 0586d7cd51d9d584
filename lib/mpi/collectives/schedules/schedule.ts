// What one rank does in a collective, as plain data. Offsets and counts are in elements.

type BufferName = 'input' | 'output' | 'scratch';

export interface Place {
  readonly buffer: BufferName;
  readonly offset: number;
}

/** `to = left op right`, or a copy of `left` if there is no `right`. `to` is the very place of an operand, or apart. */
export interface Step {
  readonly to: Place;
  readonly left: Place;
  readonly right: Place | undefined;
  readonly count: number;
}

/** Between two ranks, transfers match in their order. An empty one is sent like any other. */
export interface Transfer {
  readonly peer: number;
  readonly place: Place;
  readonly count: number;
  /** For a receive: it runs as soon as the data is there, while the round's other transfers go on. */
  readonly onArrival: Step | undefined;
}

/** Its transfers start together. Its steps run in order once they have all ended. */
export interface Round {
  readonly sends: readonly Transfer[];
  readonly receives: readonly Transfer[];
  readonly steps: readonly Step[];
}

/** Rounds are made on demand, so the first costs little. Schedules are joined with `yield*`. */
export type Schedule = Iterable<Round>;

/** Where a block starts. Blocks lie end to end, so that of the block after the last is the total. */
export type Bounds = (block: number) => number;

export const INPUT: Place = { buffer: 'input', offset: 0 };
export const OUTPUT: Place = { buffer: 'output', offset: 0 };
export const SCRATCH: Place = { buffer: 'scratch', offset: 0 };

export function at(place: Place, offset: number): Place {
  return { buffer: place.buffer, offset: place.offset + offset };
}

export function transfer(peer: number, place: Place, count: number, onArrival?: Step): Transfer {
  return { peer, place, count, onArrival };
}

/** The blocks from `first` up to `end`. */
export function blocks(peer: number, place: Place, bounds: Bounds, first: number, end: number = first + 1): Transfer {
  return transfer(peer, at(place, bounds(first)), bounds(end) - bounds(first));
}

export function copy(to: Place, from: Place, count: number): Step {
  return { to, left: from, right: undefined, count };
}

export function combine(to: Place, left: Place, right: Place, count: number): Step {
  return { to, left, right, count };
}

export function round(sends: Transfer[], receives: Transfer[], steps: Step[] = []): Round {
  return { sends, receives, steps };
}

export function local(step: Step): Round {
  return round([], [], [step]);
}

/** Cuts `count` elements into `parts` blocks of nearly one size. */
export function evenBounds(count: number, parts: number): Bounds {
  const least = Math.floor(count / parts);
  return (block) => block * least + Math.min(block, count % parts);
}

export function boundsOf(counts: readonly number[]): Bounds {
  const starts = [0];
  for (const count of counts) starts.push(starts[starts.length - 1] + count);
  return (block) => starts[block];
}

/** Cuts a transfer into pieces of at most `segment` elements. */
export function segmented({ peer, place, count, onArrival: step }: Transfer, segment: number): Transfer[] {
  return Array.from({ length: Math.max(1, Math.ceil(count / segment)) }, (_, index) => {
    const start = index * segment;
    const length = Math.min(segment, count - start);
    const part = step && {
      to: at(step.to, start),
      left: at(step.left, start),
      right: step.right && at(step.right, start),
      count: length,
    };
    return transfer(peer, at(place, start), length, part);
  });
}

/**
 * Runs a schedule that was made for `members.length` ranks among those members of a larger group. With `input` as
 * OUTPUT, it goes on from the result of the schedule before it, which allreduce, reduce and scan all allow.
 */
export function* among(members: readonly number[], schedule: Schedule, input: Place = INPUT): Schedule {
  const move = (place: Place): Place => (place.buffer === 'input' ? at(input, place.offset) : place);
  const moveStep = ({ to, left, right, count }: Step): Step => ({
    to: move(to),
    left: move(left),
    right: right && move(right),
    count,
  });
  const moveTransfer = ({ peer, place, count, onArrival }: Transfer): Transfer =>
    transfer(members[peer], move(place), count, onArrival && moveStep(onArrival));
  for (const { sends, receives, steps } of schedule) {
    yield round(sends.map(moveTransfer), receives.map(moveTransfer), steps.map(moveStep));
  }
}
