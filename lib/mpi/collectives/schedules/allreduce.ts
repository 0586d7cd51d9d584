import { Hypercube } from './hypercube.js';
import {
  at,
  blocks,
  combine,
  copy,
  evenBounds,
  INPUT,
  local,
  OUTPUT,
  round,
  SCRATCH,
  type Schedule,
  segmented,
  transfer,
} from './schedule.js';
import { segmentOf, THRESHOLDS } from './thresholds.js';

/**
 * A `native` operator commutes, and gives the same bits wherever it runs. Any other gets Rabenseifner's algorithm,
 * which keeps the order of the ranks and computes each element on one of them.
 */
export function allreduce(rank: number, size: number, count: number, elementBytes: number, native: boolean): Schedule {
  const bytes = count * elementBytes;
  const segment = segmentOf(elementBytes);
  if (size === 1) return [local(copy(OUTPUT, INPUT, count))];
  if (native && bytes < THRESHOLDS.largeAllreduce) return recursiveDoubling(rank, size, count, segment);
  const powerOfTwo = (size & (size - 1)) === 0;
  if (native && !powerOfTwo && bytes >= size * THRESHOLDS.ringBlock) return ring(rank, size, count, segment);
  return rabenseifner(rank, size, count, segment);
}

function* recursiveDoubling(rank: number, size: number, count: number, segment: number): Schedule {
  const cube = new Hypercube(rank, size);
  yield* cube.fold(count, OUTPUT, SCRATCH, segment);
  let ours = cube.twin === undefined ? INPUT : OUTPUT;
  for (let bit = 1; bit < cube.corners && !cube.idle; bit *= 2) {
    const peer = cube.actorOf(cube.corner ^ bit);
    const step = peer < rank ? combine(OUTPUT, SCRATCH, ours, count) : combine(OUTPUT, ours, SCRATCH, count);
    yield round([transfer(peer, ours, count)], [transfer(peer, SCRATCH, count)], [step]);
    ours = OUTPUT;
  }
  yield* cube.unfold(count, OUTPUT);
}

function* rabenseifner(rank: number, size: number, count: number, segment: number): Schedule {
  const cube = new Hypercube(rank, size);
  const bounds = evenBounds(count, cube.corners);
  yield* cube.fold(count, OUTPUT, SCRATCH, segment);
  if (!cube.idle) {
    yield* cube.halve(bounds, OUTPUT, SCRATCH, segment);
    yield* cube.double(bounds, OUTPUT);
  }
  yield* cube.unfold(count, OUTPUT);
}

/** Each block goes round once to be reduced, and once more to be shared. */
function* ring(rank: number, size: number, count: number, segment: number): Schedule {
  const bounds = evenBounds(count, size);
  const behind = (distance: number): number => (rank - distance + size) % size;
  const next = behind(-1);
  const previous = behind(1);
  for (let turn = 0; turn < size - 1; turn++) {
    const start = bounds(behind(turn + 1));
    const length = bounds(behind(turn + 1) + 1) - start;
    const step = combine(at(OUTPUT, start), SCRATCH, at(INPUT, start), length);
    yield round(
      segmented(blocks(next, turn === 0 ? INPUT : OUTPUT, bounds, behind(turn)), segment),
      segmented(transfer(previous, SCRATCH, length, step), segment),
    );
  }
  for (let turn = 0; turn < size - 1; turn++) {
    yield round([blocks(next, OUTPUT, bounds, behind(turn - 1))], [blocks(previous, OUTPUT, bounds, behind(turn))]);
  }
}
