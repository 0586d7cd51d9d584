// The collectives that only move data.
import {
  at,
  type Bounds,
  blocks,
  copy,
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
import { THRESHOLDS } from './thresholds.js';

/** By dissemination. */
export function* barrier(rank: number, size: number): Schedule {
  for (let distance = 1; distance < size; distance *= 2) {
    yield round([transfer((rank + distance) % size, INPUT, 0)], [transfer((rank - distance + size) % size, OUTPUT, 0)]);
  }
}

/** Works on the output alone. */
export function* broadcast(rank: number, size: number, root: number, count: number, elementBytes: number): Schedule {
  const me = (rank - root + size) % size;
  const rankAt = (position: number): number => (position + root) % size;
  if (size <= 2 || count * elementBytes < size * THRESHOLDS.broadcastBlock) {
    yield* downTree(me, size, (peer) => transfer(rankAt(peer), OUTPUT, count));
    return;
  }
  const bounds = evenBounds(count, size);
  yield* downTree(me, size, (peer, first, end) => blocks(rankAt(peer), OUTPUT, bounds, first, end));
  // The root has it all, and its buffer is only read.
  for (const { sends, receives } of disseminate(me, size, bounds, rankAt)) {
    yield round(
      sends.filter(({ peer }) => peer !== root),
      rank === root ? [] : [...receives],
    );
  }
}

/** A binomial tree from position 0. An edge is told the positions that lie below it. */
function* downTree(me: number, size: number, edge: (peer: number, first: number, end: number) => Transfer): Schedule {
  const reach = me === 0 ? 2 ** Math.ceil(Math.log2(size)) : me & -me;
  if (me !== 0) yield round([], [edge(me - reach, me, Math.min(me + reach, size))]);
  const sends: Transfer[] = [];
  for (let distance = reach >> 1; distance >= 1; distance >>= 1) {
    const child = me + distance;
    if (child < size) sends.push(edge(child, child, Math.min(child + distance, size)));
  }
  yield round(sends, []);
}

/** Bruck's allgather, with every block in its final place: a run of blocks that wraps around is two messages. */
function* disseminate(me: number, size: number, bounds: Bounds, rankAt: (position: number) => number): Schedule {
  const run = (peer: number, last: number, length: number): Transfer[] => {
    const first = last + 1 - length;
    const tail = blocks(rankAt(peer), OUTPUT, bounds, Math.max(first, 0), last + 1);
    return first >= 0 ? [tail] : [blocks(rankAt(peer), OUTPUT, bounds, first + size, size), tail];
  };
  for (let held = 1; held < size; held *= 2) {
    const length = Math.min(held, size - held);
    const source = (me - held + size) % size;
    yield round(run((me + held) % size, me, length), run(source, source, length));
  }
}

export function* allgather(rank: number, size: number, bounds: Bounds): Schedule {
  yield local(copy(at(OUTPUT, bounds(rank)), INPUT, bounds(rank + 1) - bounds(rank)));
  yield* disseminate(rank, size, bounds, (position) => position);
}

/** The distances from 1 to `size - 1`, a few at a time. */
function* windows(size: number): Iterable<number[]> {
  for (let first = 1; first < size; first += THRESHOLDS.window) {
    yield Array.from({ length: Math.min(THRESHOLDS.window, size - first) }, (_, index) => first + index);
  }
}

/** Straight to the root, since no other rank need know any block but its own. */
export function* gather(rank: number, size: number, root: number, bounds: Bounds): Schedule {
  const own = bounds(rank + 1) - bounds(rank);
  if (rank !== root) {
    yield round([transfer(root, INPUT, own)], []);
    return;
  }
  yield local(copy(at(OUTPUT, bounds(rank)), INPUT, own));
  for (const distances of windows(size)) {
    const peers = distances.map((distance) => (rank - distance + size) % size);
    yield round(
      [],
      peers.map((peer) => blocks(peer, OUTPUT, bounds, peer)),
    );
  }
}

export function* scatter(rank: number, size: number, root: number, bounds: Bounds): Schedule {
  const own = bounds(rank + 1) - bounds(rank);
  if (rank !== root) {
    yield round([], [transfer(root, OUTPUT, own)]);
    return;
  }
  for (const distances of windows(size)) {
    const peers = distances.map((distance) => (rank + distance) % size);
    yield round(
      peers.map((peer) => blocks(peer, INPUT, bounds, peer)),
      [],
    );
  }
  yield local(copy(OUTPUT, at(INPUT, bounds(rank)), own));
}

export function* alltoall(rank: number, size: number, sent: Bounds, received: Bounds, inPlace: boolean): Schedule {
  const source = inPlace ? SCRATCH : INPUT;
  if (inPlace) yield local(copy(SCRATCH, INPUT, sent(size)));
  for (const distances of windows(size)) {
    yield round(
      distances.map((distance) => (rank + distance) % size).map((peer) => blocks(peer, source, sent, peer)),
      distances.map((distance) => (rank - distance + size) % size).map((peer) => blocks(peer, OUTPUT, received, peer)),
    );
  }
  yield local(copy(at(OUTPUT, received(rank)), at(source, sent(rank)), sent(rank + 1) - sent(rank)));
}
