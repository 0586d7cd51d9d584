// The collectives that reduce: allreduce, reduce, reduceScatter and scan. All but the ring and the pairwise exchange
// apply the operator in the order of the ranks, so it need not commute.
import {
  at,
  type Bounds,
  type BufferRef,
  blocks,
  copyStep,
  evenBounds,
  INPUT,
  local,
  OUTPUT,
  reduceStep,
  relocated,
  round,
  SCRATCH,
  type Schedule,
  type Step,
  segmented,
  sliced,
  type Transfer,
  transfer,
} from './schedule.js';
import type { Thresholds } from './thresholds.js';

/** The elements in a segment. */
function segmentOf(thresholds: Thresholds, elementBytes: number): number {
  return Math.ceil(thresholds.segment / elementBytes);
}

/**
 * Fits any number of ranks to an algorithm for a power of two, as MPICH does. `pof2` is the largest power of two that is
 * at most the size, and `rem` is the remainder. Among the first `2 * rem` ranks, each even one hands its input to the
 * odd one after it, and sits out. The `pof2` ranks that are left are renumbered as `newrank`. Each of them stands for
 * consecutive ranks, so the order of the operands is kept.
 */
class Pof2Group {
  readonly pof2: number;
  readonly rem: number;
  /** Both ranks of a pair have the same. */
  readonly newrank: number;
  /** The other rank of the pair, for the first `2 * rem` ranks. */
  readonly partner: number | undefined;
  /** False for the even rank of a pair. */
  readonly takesPart: boolean;

  constructor(rank: number, size: number) {
    this.pof2 = 2 ** (31 - Math.clz32(size));
    this.rem = size - this.pof2;
    const paired = rank < 2 * this.rem;
    this.newrank = paired ? rank >> 1 : rank - this.rem;
    this.partner = paired ? rank ^ 1 : undefined;
    this.takesPart = !paired || rank % 2 === 1;
  }

  /** The lowest of the one or two ranks that `newrank` stands for. */
  firstRankOf(newrank: number): number {
    return newrank + Math.min(newrank, this.rem);
  }

  /** The rank that takes part as `newrank`. */
  rankOf(newrank: number): number {
    return this.firstRankOf(newrank + 1) - 1;
  }

  /** Maps a newrank to the block that `recursiveHalving` leaves with it, and a block to that newrank. */
  reverseBits(index: number): number {
    let reversed = 0;
    for (let mask = 1; mask < this.pof2; mask *= 2) reversed = 2 * reversed + (index & mask ? 1 : 0);
    return reversed;
  }

  /** Reduces each pair's inputs into `sum` of its odd rank. `spare` takes what arrives. */
  *reducePairs(count: number, sum: BufferRef, spare: BufferRef, segment: number): Schedule {
    if (this.partner === undefined) return;
    if (this.takesPart) {
      yield round([], segmented(transfer(this.partner, spare, count, reduceStep(sum, spare, INPUT, count)), segment));
    } else yield round(segmented(transfer(this.partner, INPUT, count), segment), []);
  }

  /**
   * A reduce-scatter of `pof2` blocks, after `reducePairs`. In each round a rank sends half of its blocks to the peer
   * whose newrank differs in one bit, and reduces the peer's copy of the other half into its own. It ends with one block
   * of `sum` reduced over all the ranks. `pof2` must be two or more.
   */
  *recursiveHalving(bounds: Bounds, sum: BufferRef, spare: BufferRef, segment: number): Schedule {
    let source = this.partner === undefined ? INPUT : sum;
    let first = 0;
    for (let mask = 1, half = this.pof2 / 2; mask < this.pof2; mask *= 2, half /= 2) {
      const peer = this.rankOf(this.newrank ^ mask);
      const upper = (this.newrank & mask) !== 0;
      const firstSent = upper ? first : first + half;
      if (upper) first += half;
      const start = bounds(first);
      const count = bounds(first + half) - start;
      const ours = at(source, start);
      const step = reduceStep(at(sum, start), upper ? spare : ours, upper ? ours : spare, count);
      yield round(
        segmented(blocks(peer, source, bounds, firstSent, firstSent + half), segment),
        segmented(transfer(peer, spare, count, step), segment),
      );
      source = sum;
    }
  }

  /** An allgather by recursive doubling, which retraces the rounds of `recursiveHalving` from the last to the first. */
  *allgather(bounds: Bounds, sum: BufferRef): Schedule {
    let first = this.reverseBits(this.newrank);
    for (let mask = this.pof2 >> 1, held = 1; mask >= 1; mask >>= 1, held *= 2) {
      const peer = this.rankOf(this.newrank ^ mask);
      const theirs = first ^ held;
      yield round([blocks(peer, sum, bounds, first, first + held)], [blocks(peer, sum, bounds, theirs, theirs + held)]);
      first = Math.min(first, theirs);
    }
  }

  /** The odd rank of each pair sends the result to the even one. */
  *returnToPairs(count: number, sum: BufferRef): Schedule {
    if (this.partner === undefined) return;
    const whole = [transfer(this.partner, sum, count)];
    yield this.takesPart ? round(whole, []) : round([], whole);
  }
}

/**
 * Chooses the algorithm. A `native` operator commutes, and gives the same bits wherever it runs. Any other gets
 * Rabenseifner's algorithm, which keeps the order of the ranks and computes each element on only one of them.
 */
export function allreduce(
  thresholds: Thresholds,
  rank: number,
  size: number,
  count: number,
  elementBytes: number,
  native: boolean,
): Schedule {
  const bytes = count * elementBytes;
  const segment = segmentOf(thresholds, elementBytes);
  if (size === 1) return [local(copyStep(OUTPUT, INPUT, count))];
  const large = Math.max(thresholds.largeAllreduce, size === 2 ? thresholds.largePairAllreduce : 0);
  if (native && bytes < large) return recursiveDoubling(rank, size, count, segment);
  const powerOfTwo = (size & (size - 1)) === 0;
  const most = thresholds.maxScratch / elementBytes;
  // The scratch is a block in a ring, half the array in recursive halving, and all of it where ranks pair up first.
  if (native && !powerOfTwo && bytes >= size * thresholds.ringBlock) {
    return sliced(count, size * Math.floor(most), (slice) => ring(rank, size, slice, segment));
  }
  return sliced(count, powerOfTwo ? 2 * most : most, (slice) => rabenseifner(rank, size, slice, segment));
}

/**
 * Allreduce by recursive doubling. In each round a rank exchanges its whole partial result with the peer whose newrank
 * differs in one bit, and both reduce the two. It has the fewest rounds, log2(pof2), so it suits small arrays.
 */
function* recursiveDoubling(rank: number, size: number, count: number, segment: number): Schedule {
  const group = new Pof2Group(rank, size);
  yield* group.reducePairs(count, OUTPUT, SCRATCH, segment);
  let ours = group.partner === undefined ? INPUT : OUTPUT;
  for (let mask = 1; mask < group.pof2 && group.takesPart; mask *= 2) {
    const peer = group.rankOf(group.newrank ^ mask);
    const step = peer < rank ? reduceStep(OUTPUT, SCRATCH, ours, count) : reduceStep(OUTPUT, ours, SCRATCH, count);
    yield round([transfer(peer, ours, count)], [transfer(peer, SCRATCH, count)], [step]);
    ours = OUTPUT;
  }
  yield* group.returnToPairs(count, OUTPUT);
}

/**
 * Rabenseifner's allreduce: a reduce-scatter by recursive halving, then an allgather by recursive doubling. It takes
 * twice the rounds of recursive doubling, but in them a rank sends less than twice the array in all.
 */
function* rabenseifner(rank: number, size: number, count: number, segment: number): Schedule {
  const group = new Pof2Group(rank, size);
  const bounds = evenBounds(count, group.pof2);
  yield* group.reducePairs(count, OUTPUT, SCRATCH, segment);
  if (group.takesPart) {
    yield* group.recursiveHalving(bounds, OUTPUT, SCRATCH, segment);
    yield* group.allgather(bounds, OUTPUT);
  }
  yield* group.returnToPairs(count, OUTPUT);
}

/**
 * Ring allreduce. The array is cut into a block for each rank. In each of `size - 1` rounds, a rank sends a block to the
 * next rank and adds its own input to the block from the previous one, which leaves it with one finished block. In as
 * many rounds again, the finished blocks go round. No rank sits out, whatever the size, but the operator must commute.
 */
function* ring(rank: number, size: number, count: number, segment: number): Schedule {
  const bounds = evenBounds(count, size);
  const rankMinus = (distance: number): number => (rank - distance + size) % size;
  const next = rankMinus(-1);
  const previous = rankMinus(1);
  for (let i = 0; i < size - 1; i++) {
    const start = bounds(rankMinus(i + 1));
    const length = bounds(rankMinus(i + 1) + 1) - start;
    const step = reduceStep(at(OUTPUT, start), SCRATCH, at(INPUT, start), length);
    yield round(
      segmented(blocks(next, i === 0 ? INPUT : OUTPUT, bounds, rankMinus(i)), segment),
      segmented(transfer(previous, SCRATCH, length, step), segment),
    );
  }
  for (let i = 0; i < size - 1; i++) {
    yield round([blocks(next, OUTPUT, bounds, rankMinus(i - 1))], [blocks(previous, OUTPUT, bounds, rankMinus(i))]);
  }
}

/**
 * Reduce up a binomial tree. In each round, neighbouring runs of consecutive ranks merge in pairs. A run's partial result
 * is held by the root if that is in the run, and else by the run's first rank. So the order of the operands is kept for
 * any root, with no last hop from rank 0.
 */
export function reduce(
  thresholds: Thresholds,
  rank: number,
  size: number,
  root: number,
  count: number,
  elementBytes: number,
): Schedule {
  const segment = segmentOf(thresholds, elementBytes);
  const most = thresholds.maxScratch / elementBytes / 2;
  return sliced(count, most, (slice) => binomialReduce(rank, size, root, slice, segment));
}

function* binomialReduce(rank: number, size: number, root: number, count: number, segment: number): Schedule {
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
    const step = peer < rank ? reduceStep(sum, SCRATCH, ours, count) : reduceStep(sum, ours, SCRATCH, count);
    yield round([], segmented(transfer(peer, SCRATCH, count, step), segment));
    ours = sum;
  }
  if (size === 1) yield local(copyStep(OUTPUT, INPUT, count));
}

/** Chooses the algorithm. Recursive halving has the fewest rounds, but needs up to twice the array as scratch. */
export function* reduceScatter(
  thresholds: Thresholds,
  rank: number,
  size: number,
  bounds: Bounds,
  elementBytes: number,
  commutes: boolean,
): Schedule {
  const total = bounds(size);
  const segment = segmentOf(thresholds, elementBytes);
  if (size === 1) yield local(copyStep(OUTPUT, INPUT, total));
  else if (2 * total * elementBytes <= thresholds.maxScratch) yield* halvingReduceScatter(rank, size, bounds, segment);
  else if (commutes)
    yield* pairwiseExchange(rank, size, bounds, Math.ceil(thresholds.maxScratch / elementBytes), segment);
  else {
    for (let owner = 0; owner < size; owner++) {
      const schedule = reduce(thresholds, rank, size, owner, bounds(owner + 1) - bounds(owner), elementBytes);
      yield* relocated(schedule, at(INPUT, bounds(owner)), OUTPUT);
    }
  }
}

/**
 * Reduce-scatter by pairwise exchange. For each distance, a rank sends the rank that far after it that rank's block, and
 * adds what the rank that far before it sends to its own, `most` elements at a time. The operator must commute.
 */
function* pairwiseExchange(rank: number, size: number, bounds: Bounds, most: number, segment: number): Schedule {
  const lengthOf = (block: number, start: number): number => Math.min(most, bounds(block + 1) - bounds(block) - start);
  for (let distance = 1; distance < size; distance++) {
    const [to, from] = [(rank + distance) % size, (rank - distance + size) % size];
    for (let start = 0; lengthOf(to, start) > 0 || lengthOf(rank, start) > 0; start += most) {
      const [sent, received] = [lengthOf(to, start), lengthOf(rank, start)];
      const ours = distance === 1 ? at(INPUT, bounds(rank) + start) : at(OUTPUT, start);
      const step = reduceStep(at(OUTPUT, start), ours, SCRATCH, received);
      yield round(
        sent > 0 ? segmented(transfer(to, at(INPUT, bounds(to) + start), sent), segment) : [],
        received > 0 ? segmented(transfer(from, SCRATCH, received, step), segment) : [],
      );
    }
  }
}

/**
 * Reduce-scatter by recursive halving, in scratch. The halving leaves a newrank with the blocks of the newrank whose bits
 * are its own reversed, so one more round takes each block to the rank that owns it.
 */
function* halvingReduceScatter(rank: number, size: number, bounds: Bounds, segment: number): Schedule {
  const total = bounds(size);
  const own = bounds(rank + 1) - bounds(rank);
  const group = new Pof2Group(rank, size);
  const spare = at(SCRATCH, total);
  const reversed = group.reverseBits(group.newrank);
  const sends: Transfer[] = [];
  yield* group.reducePairs(total, SCRATCH, spare, segment);
  if (group.takesPart) {
    yield* group.recursiveHalving((newrank) => bounds(group.firstRankOf(newrank)), SCRATCH, spare, segment);
    for (let owner = group.firstRankOf(reversed); owner <= group.rankOf(reversed); owner++) {
      if (owner !== rank) sends.push(blocks(owner, SCRATCH, bounds, owner));
    }
  }
  const holder = group.rankOf(reversed);
  if (holder === rank) yield round(sends, [], [copyStep(OUTPUT, at(SCRATCH, bounds(rank)), own)]);
  else yield round(sends, [transfer(holder, OUTPUT, own)]);
}

/**
 * Scan by recursive doubling. A rank's partial result covers a run of ranks that ends with itself. In each round it sends
 * that to the rank as far after it as the run is long, and prepends the run that it receives. An exclusive scan keeps the
 * partial result in scratch, gathers only the received runs in the output, and leaves rank 0's output alone.
 */
export function scan(
  thresholds: Thresholds,
  rank: number,
  size: number,
  count: number,
  elementBytes: number,
  exclusive: boolean,
): Schedule {
  const most = thresholds.maxScratch / elementBytes / 2;
  return sliced(count, most, (slice) => doublingScan(rank, size, slice, exclusive));
}

function* doublingScan(rank: number, size: number, count: number, exclusive: boolean): Schedule {
  const inclusive = exclusive ? at(SCRATCH, count) : OUTPUT;
  let ours = INPUT;
  for (let distance = 1; distance < size; distance *= 2) {
    const sends = rank + distance < size ? [transfer(rank + distance, ours, count)] : [];
    if (rank < distance) {
      yield round(sends, []);
      continue;
    }
    const steps: Step[] = [];
    if (!exclusive || rank + 2 * distance < size) steps.push(reduceStep(inclusive, SCRATCH, ours, count));
    if (exclusive) {
      steps.push(distance === 1 ? copyStep(OUTPUT, SCRATCH, count) : reduceStep(OUTPUT, SCRATCH, OUTPUT, count));
    }
    yield round(sends, [transfer(rank - distance, SCRATCH, count)], steps);
    ours = inclusive;
  }
  if (rank === 0 && !exclusive) yield local(copyStep(OUTPUT, INPUT, count));
}
