// Turns records into figures. A series is one setting's time at one size, round by round.
import { median } from '../../dist/bench/statistics.js';
import { MPICH, OPEN_MPI, OPEN_MPI_UCX, PERFTEST } from './names.js';

export const PEERS = [OPEN_MPI, MPICH, OPEN_MPI_UCX, PERFTEST];

const fastest = (series) => series.toSorted((a, b) => a.ns - b.ns)[0];

/** A contender's fastest setting. One that failed in the suite has none: its best may be what is missing. */
export function seriesOf(records, suite, bytes, contender) {
  const own = records.filter((record) => record.suite === suite && record.contender === contender);
  if (own.some(({ failure }) => failure !== undefined)) return undefined;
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

/** Half the range of the rounds, as a share of their median. */
export function spreadOf({ rounds, ns }) {
  return (Math.max(...rounds) - Math.min(...rounds)) / 2 / ns;
}
