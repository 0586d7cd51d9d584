// The project's targets for speed, judged on pool arrays.
import { formatSize, MiB } from '../../dist/base/size.js';
import { formatRatio } from '../../dist/bench/table.js';
import { fastestOf, ratioOf, seriesOf } from './figures.js';
import { LIMIT, MPICH, OPEN_MPI, OPEN_MPI_UCX, PERFTEST, POOL } from './names.js';

/** Resident memory moves by a few pages without any leak. */
const LEVEL = 1.02;
const IDLE_SHARE = 0.01;

export const formatShare = (share) => `${(100 * share).toFixed(2)}%`;

const asFast = (least, peers, name) => ({
  wanted: `≥ ${least}× as fast as ${name}`,
  measure: (find) => ratioOf(find(peers), find([POOL])),
  holds: (ratio) => ratio >= least,
});
const timeWithin = (most, peer, name) => ({
  wanted: `≤ ${most}× ${name}'s time`,
  measure: (find) => ratioOf(find([POOL]), find([peer])),
  holds: (ratio) => ratio <= most,
});
const farAheadOrAtLimit = (least) => [
  asFast(least, [OPEN_MPI, MPICH], 'the faster peer'),
  timeWithin(1.25, LIMIT, 'the limit'),
];

/** A target is met if any one of its tests holds. */
const TIMED = [
  ...[2, 4].map((size) => ['Allreduce', 'allreduce', size * MiB, farAheadOrAtLimit(3)]),
  ...[1, 2, 4].map((size) => ['Ping-pong', 'ping-pong', size * MiB, farAheadOrAtLimit(2)]),
  ['Ping-pong', 'ping-pong', 8, [timeWithin(4, OPEN_MPI, OPEN_MPI)]],
  ['Emulated RDMA write', 'write', MiB, [asFast(0.95, [PERFTEST], PERFTEST)]],
  ['Emulated allreduce, new buffers', 'new-buffers', 4 * MiB, [asFast(1.15, [OPEN_MPI_UCX], 'Open MPI with UCX')]],
  ['Allreduce, 8 ranks on 2 cores', 'crowded', MiB, [asFast(1, [OPEN_MPI], 'Open MPI, yielding')]],
];

function verdictOf(outcomes) {
  if (outcomes.includes(true)) return 'met';
  return outcomes.includes(undefined) ? 'not run' : 'missed';
}

function judgeTimed(records, [work, suite, bytes, tests]) {
  const ratios = tests.map(({ measure }) => measure((contenders) => fastestOf(records, suite, bytes, contenders)));
  const ran = seriesOf(records, suite, bytes, POOL) !== undefined;
  return {
    work: `${work}, ${formatSize(bytes)}`,
    wanted: tests.map(({ wanted }) => wanted).join(', or '),
    measured: ran ? ratios.map((ratio) => (ratio === undefined ? '-' : formatRatio(ratio))).join(', ') : '-',
    verdict: verdictOf(ratios.map((ratio, i) => (ratio === undefined ? undefined : tests[i].holds(ratio)))),
  };
}

function judgeMemory(records) {
  const ranks = records.find(({ suite }) => suite === 'memory')?.ranks;
  const worstRank = (work, wanted, figureOf, format, holds) => {
    if (ranks === undefined) return { work, wanted, measured: '-', verdict: 'not run' };
    const worst = Math.max(...ranks.map(figureOf));
    return { work, wanted, measured: format(worst), verdict: verdictOf([holds(worst)]) };
  };
  const growth = ({ resident }) => resident.at(-1) / resident[0];
  const idleShare = (rank) => rank.idleShare;
  return [
    worstRank('Memory over a million messages', `≤ ${LEVEL}× its start`, growth, formatRatio, (x) => x <= LEVEL),
    worstRank('An idle rank', `< ${100 * IDLE_SHARE}% of a core`, idleShare, formatShare, (x) => x < IDLE_SHARE),
  ];
}

export function judge(records) {
  return [...TIMED.map((target) => judgeTimed(records, target)), ...judgeMemory(records)];
}
