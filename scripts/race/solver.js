// The figures of the conjugate-gradient solver, from what ranks/cg.js and ranks/cg.c print.
import { hasFigures } from './figures.js';

/** From a solve that ends before V8 has compiled its calls, to one that is nearly all arithmetic. */
export const WIDTHS = [64, 128, 256, 512];

/** C fuses multiplications with additions and JavaScript does not, which moves the last residual by up to 0.4%. */
const SAME_RESIDUAL = 0.01;

/**
 * Each rank's readings are its start, its entry to and exit from each call, and its end. All are of one clock, and
 * nothing before the last rank's start counts. A call's communication lasts from the last rank's entry to the last
 * rank's exit, which leaves out the wait for a rank that still computes. `inCalls` includes that wait, as a profiler
 * would, and is the mean of the ranks.
 */
export function digestSolve({ width, ranks, iterations, residual, clocks }) {
  const readings = clocks.length / ranks;
  const ofRanks = (reading) => Array.from({ length: ranks }, (_, rank) => clocks[rank * readings + reading]);
  const last = (reading) => Math.max(...ofRanks(reading));
  const start = last(0);
  const meanSinceStart = (reading) => ofRanks(reading).reduce((sum, ns) => sum + Math.max(ns - start, 0), 0) / ranks;
  let [communication, inCalls] = [0, 0];
  for (let entry = 1; entry < readings - 1; entry += 2) {
    communication += last(entry + 1) - last(entry);
    inCalls += meanSinceStart(entry + 1) - meanSinceStart(entry);
  }
  const bytes = width * Float64Array.BYTES_PER_ELEMENT;
  return {
    bytes,
    width,
    iterations,
    residual,
    samples: [communication],
    communication,
    inCalls,
    total: last(readings - 1) - start,
  };
}

/** The records with another of their times as the sample, for the figures that read samples. */
export const timedBy = (records, time) =>
  records.map((record) => (hasFigures(record) ? { ...record, samples: [record[time]] } : record));

/** A failure for each solve that ended otherwise than the first of its grid. */
export function disagreements(records) {
  const solves = records.filter(hasFigures);
  const outcome = ({ iterations, residual }) => `${iterations} iterations to a residual of ${residual}`;
  return solves.flatMap((solve) => {
    const first = solves.find(({ width }) => width === solve.width);
    if (solve.iterations === first.iterations && Math.abs(solve.residual / first.residual - 1) <= SAME_RESIDUAL)
      return [];
    const { suite, contender, setting, round, width } = solve;
    const failure = `took ${outcome(solve)} at a width of ${width}, and ${first.contender} ${outcome(first)}`;
    return [{ suite, contender, setting, round, failure }];
  });
}
