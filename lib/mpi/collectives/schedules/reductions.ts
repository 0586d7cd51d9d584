// Reduce, reduceScatter and scan. They all keep the order of the ranks.
import { Hypercube } from './hypercube.js';
import {
  at,
  type Bounds,
  blocks,
  combine,
  copy,
  INPUT,
  local,
  OUTPUT,
  round,
  SCRATCH,
  type Schedule,
  type Step,
  segmented,
  type Transfer,
  transfer,
} from './schedule.js';
import { segmentOf } from './thresholds.js';

/** Runs of ranks merge in pairs. A run's result is at the root if that is in it, and else at its first rank. */
export function* reduce(rank: number, size: number, root: number, count: number, elementBytes: number): Schedule {
  const segment = segmentOf(elementBytes);
  const holderOf = (first: number, length: number): number => (root >= first && root < first + length ? root : first);
  const sum = rank === root ? OUTPUT : at(SCRATCH, count);
  let ours = INPUT;
  for (let length = 1; length < size; length *= 2) {
    const other = (rank & -length) ^ length;
    if (other >= size) continue;
    const peer = holderOf(other, length);
    if (holderOf(rank & (-2 * length), 2 * length) !== rank) {
      yield round(segmented(transfer(peer, ours, count), segment), []);
      return;
    }
    const step = peer < rank ? combine(sum, SCRATCH, ours, count) : combine(sum, ours, SCRATCH, count);
    yield round([], segmented(transfer(peer, SCRATCH, count, step), segment));
    ours = sum;
  }
  if (size === 1) yield local(copy(OUTPUT, INPUT, count));
}

/** Recursive halving, and one more round that takes each block to its owner. */
export function* reduceScatter(rank: number, size: number, bounds: Bounds, elementBytes: number): Schedule {
  const total = bounds(size);
  const own = bounds(rank + 1) - bounds(rank);
  if (size === 1) {
    yield local(copy(OUTPUT, INPUT, total));
    return;
  }
  const segment = segmentOf(elementBytes);
  const cube = new Hypercube(rank, size);
  const spare = at(SCRATCH, total);
  const mirror = cube.mirror(cube.corner);
  const sends: Transfer[] = [];
  yield* cube.fold(total, SCRATCH, spare, segment);
  if (!cube.idle) {
    yield* cube.halve((corner) => bounds(cube.firstRankOf(corner)), SCRATCH, spare, segment);
    for (let owner = cube.firstRankOf(mirror); owner <= cube.actorOf(mirror); owner++) {
      if (owner !== rank) sends.push(blocks(owner, SCRATCH, bounds, owner));
    }
  }
  const holder = cube.actorOf(mirror);
  if (holder === rank) yield round(sends, [], [copy(OUTPUT, at(SCRATCH, bounds(rank)), own)]);
  else yield round(sends, [transfer(holder, OUTPUT, own)]);
}

/** Each round doubles the run of ranks that a partial result covers. An exclusive scan leaves rank 0's output alone. */
export function* scan(rank: number, size: number, count: number, exclusive: boolean): Schedule {
  const inclusive = exclusive ? at(SCRATCH, count) : OUTPUT;
  let ours = INPUT;
  for (let distance = 1; distance < size; distance *= 2) {
    const sends = rank + distance < size ? [transfer(rank + distance, ours, count)] : [];
    if (rank < distance) {
      yield round(sends, []);
      continue;
    }
    const steps: Step[] = [];
    if (!exclusive || rank + 2 * distance < size) steps.push(combine(inclusive, SCRATCH, ours, count));
    if (exclusive) steps.push(distance === 1 ? copy(OUTPUT, SCRATCH, count) : combine(OUTPUT, SCRATCH, OUTPUT, count));
    yield round(sends, [transfer(rank - distance, SCRATCH, count)], steps);
    ours = inclusive;
  }
  if (rank === 0 && !exclusive) yield local(copy(OUTPUT, INPUT, count));
}
