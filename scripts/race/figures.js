// Turns records into figures. A series is one setting's time at one size, round by round.
import { median } from '../../dist/bench/statistics.js';
import { MPICH, OPEN_MPI, OPEN_MPI_UCX, PERFTEST } from './names.js';

/** The C libraries. mpi4py is compared on its own, and never counts as the faster peer. */
export const PEERS = [OPEN_MPI, MPICH, OPEN_MPI_UCX, PERFTEST];

const fastest = (series) => series.toSorted((a, b) => a.ns - b.ns)[0];

/** A record holds figures, or else why it has none: its `failure`, or the calls that the build `lacks`. */
export const hasFigures = ({ failure, lacks }) => failure === undefined && lacks === undefined;

/** A contender's fastest setting. One that failed in the suite has none: its best may be what is missing. */
export function seriesOf(records, suite, bytes, contender) {
  const own = records.filter((record) => record.suite === suite && record.contender === contender);
  if (!own.every(hasFigures)) return undefined;
  const sized = own.filter((record) => record.bytes === bytes);
  const settings = [...new Set(sized.map(({ setting }) => setting))];
  return fastest(
    settings.map((setting) => {
      const inOrder = sized.filter((record) => record.setting === setting).sort((a, b) => a.round - b.round);
      const rounds = inOrder.map(({ samples }) => median(samples));
      return { contender, setting, rounds, ns: median(rounds) };
    }),
  );
}

/** The fastest of several contenders, if all of them ran. */
export function fastestOf(records, suite, bytes, contenders) {
  const series = contenders.map((contender) => seriesOf(records, suite, bytes, contender));
  return series.includes(undefined) ? undefined : fastest(series);
}

/** One series' time over another's. Rounds are paired, so that a slow spell of the machine cancels out. */
export function ratioOf(above, below) {
  if (above === undefined || below === undefined) return undefined;
  const ratios = above.rounds.map((ns, round) => ns / below.rounds[round]).sort((a, b) => a - b);
  // Of two middle ratios, either alone would favour one side.
  const middle = (ratios.length - 1) / 2;
  return Math.sqrt(ratios[Math.floor(middle)] * ratios[Math.ceil(middle)]);
}

/** The C peers that a suite on the host has. */
const peersOf = (suite) => (suite === 'crowded' || suite.startsWith('tcp-') ? [OPEN_MPI] : [OPEN_MPI, MPICH]);

/** How many times as fast as the faster C peer a contender is on the host, if every peer ran. */
export function speedOf(records, suite, bytes, contender) {
  return ratioOf(fastestOf(records, suite, bytes, peersOf(suite)), seriesOf(records, suite, bytes, contender));
}

export function sizesOf(records, suite) {
  const sizes = records.flatMap((record) => (record.suite === suite ? (record.bytes ?? []) : []));
  return [...new Set(sizes)].sort((a, b) => a - b);
}

/** Nothing if a ratio is missing, since the mean of the rest would pass for that of all. */
export function geometricMean(ratios) {
  if (ratios.includes(undefined)) return undefined;
  return Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);
}

/** Half the range of the rounds, as a share of their median. */
export function spreadOf({ rounds, ns }) {
  return (Math.max(...rounds) - Math.min(...rounds)) / 2 / ns;
}
