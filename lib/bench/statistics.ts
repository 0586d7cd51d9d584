/** The least sample that `percent` of the samples do not exceed: always one that was measured. */
export function percentile(samples: readonly number[], percent: number): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil((sorted.length * percent) / 100) - 1)];
}

export function median(samples: readonly number[]): number {
  return percentile(samples, 50);
}

/** With fewer samples, even the least and the greatest hold the median less than 95% of the time. */
export const ROUNDS_FOR_INTERVAL = 6;
const TAIL = 0.025;

/**
 * The sign test's confidence interval for the median, of at least 95%. It assumes no distribution, and a stray sample
 * does not widen it. The number of samples below the true median is binomial, so the bounds are the k-th
 * samples from each end, for the largest k where fewer than k fall below the median with a chance of at most 2.5%.
 */
export function medianInterval(samples: readonly number[]): [low: number, high: number] | undefined {
  const count = samples.length;
  let rank = 0;
  // In logarithms, since 2 ** -count is zero for a long run.
  let logChance = -count * Math.LN2;
  for (let tail = Math.exp(logChance); tail <= TAIL; tail += Math.exp(logChance)) {
    logChance += Math.log((count - rank) / (rank + 1));
    rank++;
  }
  const sorted = samples.toSorted((a, b) => a - b);
  return rank === 0 ? undefined : [sorted[rank - 1], sorted[count - rank]];
}

/** The nanoseconds that `work` takes. */
export function timeNs(work: () => void): number {
  const start = process.hrtime.bigint();
  work();
  return Number(process.hrtime.bigint() - start);
}
