// The collectives that only move data.
import {
  at,
  type Bounds,
  blocks,
  copyStep,
  evenBounds,
  INPUT,
  local,
  OUTPUT,
  round,
  SCRATCH,
  type Schedule,
  type Transfer,
  transfer,
} from './schedule.js';
import type { Thresholds } from './thresholds.js';

/**
 * Dissemination barrier. In each round a rank signals the rank at some distance after it, and waits for the one at that
 * distance before it. The distance doubles, so after log2(size) rounds each rank has heard, indirectly, from all.
 */
export function* barrier(rank: number, size: number): Schedule {
  for (let distance = 1; distance < size; distance *= 2) {
    yield round([transfer((rank + distance) % size, INPUT, 0)], [transfer((rank - distance + size) % size, OUTPUT, 0)]);
  }
}

/**
 * Broadcast, in the output buffer alone. Ranks are renumbered so that the root has relative rank 0. A small array goes
 * whole down a binomial tree. A large one is cut into a block for each rank, scattered down the same tree, and then
 * allgathered (van de Geijn's algorithm), so that no rank sends much more than twice the array.
 */
export function* broadcast(
  thresholds: Thresholds,
  rank: number,
  size: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const relative = (rank - root + size) % size;
  const rankAt = (other: number): number => (other + root) % size;
  if (size <= 2 || count * elementBytes < size * thresholds.broadcastBlock) {
    yield* binomialTree(relative, size, (peer) => transfer(rankAt(peer), OUTPUT, count));
    return;
  }
  const bounds = evenBounds(count, size);
  yield* binomialTree(relative, size, (peer, first, end) => blocks(rankAt(peer), OUTPUT, bounds, first, end));
  // The root has every block already, and its buffer must not be written.
  for (const { sends, receives } of bruck(relative, size, bounds, rankAt)) {
    yield round(
      sends.filter(({ peer }) => peer !== root),
      rank === root ? [] : [...receives],
    );
  }
}

/**
 * Sends down a binomial tree from relative rank 0. A rank's subtree is the ranks from itself up to itself plus its lowest
 * set bit. `edge` makes the transfer between a parent and a child, given the child's subtree from `first` up to `end`.
 */
function* binomialTree(
  relative: number,
  size: number,
  edge: (peer: number, first: number, end: number) => Transfer,
): Schedule {
  const subtree = relative === 0 ? 2 ** Math.ceil(Math.log2(size)) : relative & -relative;
  if (relative !== 0) yield round([], [edge(relative - subtree, relative, Math.min(relative + subtree, size))]);
  const sends: Transfer[] = [];
  for (let distance = subtree >> 1; distance >= 1; distance >>= 1) {
    const child = relative + distance;
    if (child < size) sends.push(edge(child, child, Math.min(child + distance, size)));
  }
  yield round(sends, []);
}

/**
 * Bruck's allgather. A rank holds a run of blocks that ends with its own. In each round it sends that run to the rank
 * as far after it as the run is long, and receives the run before its own, which doubles what it holds. Every block lies
 * in its final position, so nothing is rotated at the end, and a run that wraps around is two messages.
 */
function* bruck(relative: number, size: number, bounds: Bounds, rankAt: (relative: number) => number): Schedule {
  const run = (peer: number, last: number, length: number): Transfer[] => {
    const first = last + 1 - length;
    const tail = blocks(rankAt(peer), OUTPUT, bounds, Math.max(first, 0), last + 1);
    return first >= 0 ? [tail] : [blocks(rankAt(peer), OUTPUT, bounds, first + size, size), tail];
  };
  for (let held = 1; held < size; held *= 2) {
    const length = Math.min(held, size - held);
    const source = (relative - held + size) % size;
    yield round(run((relative + held) % size, relative, length), run(source, source, length));
  }
}

/** Allgather by Bruck's algorithm, which takes log2(size) rounds for any number of ranks. */
export function* allgather(rank: number, size: number, bounds: Bounds): Schedule {
  yield local(copyStep(at(OUTPUT, bounds(rank)), INPUT, bounds(rank + 1) - bounds(rank)));
  yield* bruck(rank, size, bounds, (relative) => relative);
}

/** The distances from 1 to `size - 1`, in batches of `thresholds.window`. */
function* batches(thresholds: Thresholds, size: number): Iterable<number[]> {
  for (let first = 1; first < size; first += thresholds.window) {
    yield Array.from({ length: Math.min(thresholds.window, size - first) }, (_, index) => first + index);
  }
}

/**
 * Linear gather. Each rank sends its block straight to the root, which receives from a batch of ranks at a time. A tree
 * would need every rank to know the sizes of other ranks' blocks, which only the root is told.
 */
export function* gather(thresholds: Thresholds, rank: number, size: number, root: number, bounds: Bounds): Schedule {
  const own = bounds(rank + 1) - bounds(rank);
  if (rank !== root) {
    yield round([transfer(root, INPUT, own)], []);
    return;
  }
  yield local(copyStep(at(OUTPUT, bounds(rank)), INPUT, own));
  for (const distances of batches(thresholds, size)) {
    const peers = distances.map((distance) => (rank - distance + size) % size);
    yield round(
      [],
      peers.map((peer) => blocks(peer, OUTPUT, bounds, peer)),
    );
  }
}

/** Linear scatter. The root sends each rank its block, to a batch of ranks at a time. */
export function* scatter(thresholds: Thresholds, rank: number, size: number, root: number, bounds: Bounds): Schedule {
  const own = bounds(rank + 1) - bounds(rank);
  if (rank !== root) {
    yield round([], [transfer(root, OUTPUT, own)]);
    return;
  }
  for (const distances of batches(thresholds, size)) {
    const peers = distances.map((distance) => (rank + distance) % size);
    yield round(
      peers.map((peer) => blocks(peer, INPUT, bounds, peer)),
      [],
    );
  }
  yield local(copyStep(OUTPUT, at(INPUT, bounds(rank)), own));
}

/**
 * Scattered alltoall. For each distance, a rank sends to the rank that far after it and receives from the one that far
 * before it, so that the ranks do not all address one peer at once. A round takes a batch of distances. In place, the
 * input is first copied to scratch, since a block may be overwritten before it is sent.
 */
export function* alltoall(
  thresholds: Thresholds,
  rank: number,
  size: number,
  sent: Bounds,
  received: Bounds,
  inPlace: boolean,
): Schedule {
  const source = inPlace ? SCRATCH : INPUT;
  if (inPlace) yield local(copyStep(SCRATCH, INPUT, sent(size)));
  for (const distances of batches(thresholds, size)) {
    yield round(
      distances.map((distance) => (rank + distance) % size).map((peer) => blocks(peer, source, sent, peer)),
      distances.map((distance) => (rank - distance + size) % size).map((peer) => blocks(peer, OUTPUT, received, peer)),
    );
  }
  yield local(copyStep(at(OUTPUT, received(rank)), at(source, sent(rank)), sent(rank + 1) - sent(rank)));
}
