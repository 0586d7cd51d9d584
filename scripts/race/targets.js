// The project's targets for speed, judged on pool arrays, with awaited calls unless a target says blocking.
import { formatSize, KiB, MiB } from '../../dist/base/size.js';
import { formatRatio } from '../../dist/bench/table.js';
import { fastestOf, geometricMean, ratioOf, seriesOf } from './figures.js';
import { BLOCKING, LIMIT, MPICH, OPEN_MPI, OPEN_MPI_UCX, PERFTEST, POOL } from './names.js';
import { MESSAGE_SIZES } from './plan.js';
import { MESSAGE_SUITES, MESSAGES_PER_SECOND } from './suites.js';

/** Resident memory moves by a few pages without any leak. */
const LEVEL = 1.02;
const IDLE_SHARE = 0.01;
const LOW_RATE_SHARE = 0.05;

export const formatShare = (share) => `${(100 * share).toFixed(2)}%`;

const asFast = (least, peers, name) => ({
  wanted: `≥ ${least}× as fast as ${name}`,
  measure: (ours, find) => ratioOf(find(peers), ours),
  holds: (ratio) => ratio >= least,
});
const timeWithin = (most, peer, name) => ({
  wanted: `≤ ${most}× ${name}'s time`,
  measure: (ours, find) => ratioOf(ours, find([peer])),
  holds: (ratio) => ratio <= most,
});
const asFastAsC = (least) => asFast(least, [OPEN_MPI, MPICH], 'the faster C peer');
const farAheadOrAtLimit = (least) => [asFastAsC(least), timeWithin(1.25, LIMIT, 'the limit')];

/** A target is met if any one of its tests holds. */
const TIMED = [
  ...[2, 4].map((size) => ['Allreduce', 'allreduce', size * MiB, farAheadOrAtLimit(3)]),
  ['Ping-pong, blocking', 'ping-pong', 8, [asFastAsC(1)], BLOCKING],
  ['Ping-pong', 'ping-pong', 8, [asFastAsC(0.7)]],
  ...[16, 64, 256, 1024].map((size) => ['Ping-pong', 'ping-pong', size * KiB, [asFastAsC(1.6)]]),
  ...[1, 2, 4].map((size) => ['Large ping-pong', 'ping-pong', size * MiB, farAheadOrAtLimit(2)]),
  ['Emulated RDMA write', 'write', MiB, [asFast(0.95, [PERFTEST], PERFTEST)]],
  ['Emulated allreduce, new buffers', 'new-buffers', 4 * MiB, [asFast(1.15, [OPEN_MPI_UCX], 'Open MPI with UCX')]],
  ['Allreduce, 8 ranks on 2 cores', 'crowded', MiB, [asFast(1, [OPEN_MPI], 'Open MPI, yielding')]],
];

function verdictOf(outcomes) {
  if (outcomes.includes(true)) return 'met';
  return outcomes.includes(undefined) ? 'not run' : 'missed';
}

function judgeFigure(work, wanted, figure, format, holds) {
  if (figure === undefined) return { work, wanted, measured: '-', verdict: 'not run' };
  return { work, wanted, measured: format(figure), verdict: verdictOf([holds(figure)]) };
}

function measureAt(records, suite, bytes, contender, { measure }) {
  return measure(seriesOf(records, suite, bytes, contender), (others) => fastestOf(records, suite, bytes, others));
}

function judgeTimed(records, [work, suite, bytes, tests, contender = POOL]) {
  const ratios = tests.map((test) => measureAt(records, suite, bytes, contender, test));
  const ran = seriesOf(records, suite, bytes, contender) !== undefined;
  return {
    suites: [suite],
    work: `${work}, ${formatSize(bytes)}`,
    wanted: tests.map(({ wanted }) => wanted).join(', or '),
    measured: ran ? ratios.map((ratio) => (ratio === undefined ? '-' : formatRatio(ratio))).join(', ') : '-',
    verdict: verdictOf(ratios.map((ratio, i) => (ratio === undefined ? undefined : tests[i].holds(ratio)))),
  };
}

/** Judged only if every size of every suite ran, since one that is missing may be the worst. */
function judgeMessages(records) {
  const [onAverage, atWorst] = [asFastAsC(1.2), asFastAsC(0.5)];
  const speeds = MESSAGE_SUITES.flatMap((suite) =>
    MESSAGE_SIZES.map((bytes) => ({ suite, bytes, ratio: measureAt(records, suite, bytes, POOL, onAverage) })),
  );
  const mean = geometricMean(speeds.map(({ ratio }) => ratio));
  const worst = mean === undefined ? undefined : speeds.toSorted((a, b) => a.ratio - b.ratio)[0];
  const formatWorst = ({ suite, bytes, ratio }) => `${formatRatio(ratio)} (${suite}, ${formatSize(bytes)})`;
  const work = `Messages to ${formatSize(MESSAGE_SIZES.at(-1))}`;
  return [
    judgeFigure(`${work}, geometric mean`, onAverage.wanted, mean, formatRatio, onAverage.holds),
    judgeFigure(`${work}, worst size`, atWorst.wanted, worst, formatWorst, ({ ratio }) => atWorst.holds(ratio)),
  ];
}

function judgeLowRate(records) {
  const work = `Receiving ${MESSAGES_PER_SECOND} messages a second`;
  const wanted = `≤ ${100 * LOW_RATE_SHARE}% of a core`;
  const shareOf = (name) => records.find(({ suite, contender }) => suite === 'low-rate' && contender === name)?.share;
  const holds = (share) => share <= LOW_RATE_SHARE;
  return [
    judgeFigure(work, wanted, shareOf(POOL), formatShare, holds),
    judgeFigure(`${work}, blocking`, wanted, shareOf(BLOCKING), formatShare, holds),
  ];
}

function judgeMemory(records) {
  const ranks = records.find(({ suite }) => suite === 'memory')?.ranks;
  const worstRank = (work, wanted, figureOf, format, holds) =>
    judgeFigure(work, wanted, ranks && Math.max(...ranks.map(figureOf)), format, holds);
  const growth = ({ resident }) => resident.at(-1) / resident[0];
  const idleShare = (rank) => rank.idleShare;
  return [
    worstRank('Memory over a million messages', `≤ ${LEVEL}× its start`, growth, formatRatio, (x) => x <= LEVEL),
    worstRank('An idle rank', `< ${100 * IDLE_SHARE}% of a core`, idleShare, formatShare, (x) => x < IDLE_SHARE),
  ];
}

export function judge(records) {
  const from = (suites, targets) => targets.map((target) => ({ suites, ...target }));
  return [
    ...TIMED.map((target) => judgeTimed(records, target)),
    ...from(MESSAGE_SUITES, judgeMessages(records)),
    ...from(['low-rate'], judgeLowRate(records)),
    ...from(['memory'], judgeMemory(records)),
  ];
}
