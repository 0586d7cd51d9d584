// The project's targets for speed, judged on pool arrays and awaited calls unless a target names others.
import { formatSize, KiB, MiB } from '../../dist/base/size.js';
import { formatRatio } from '../../dist/bench/table.js';
import { fastestOf, geometricMean, ratioOf, seriesOf, speedOf } from './figures.js';
import { BLOCKING, LIMIT, MPICH, OPEN_MPI, OPEN_MPI_UCX, ORDINARY, PERFTEST, POOL } from './names.js';
import { COLLECTIVE_SIZES, MESSAGE_SIZES } from './plan.js';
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
  ['Allreduce, blocking', 'allreduce', 8, [asFastAsC(1)], BLOCKING],
  ['Barrier, blocking', 'barrier', 0, [asFastAsC(1)], BLOCKING],
  ['Ping-pong, blocking', 'ping-pong', 8, [asFastAsC(1)], BLOCKING],
  ['Ping-pong', 'ping-pong', 8, [asFastAsC(0.7)]],
  ...[16, 64, 256, 1024].map((size) => ['Ping-pong', 'ping-pong', size * KiB, [asFastAsC(1.6)]]),
  ...[1, 2, 4].map((size) => ['Large ping-pong', 'ping-pong', size * MiB, farAheadOrAtLimit(2)]),
  ['Emulated RDMA write', 'write', MiB, [asFast(0.95, [PERFTEST], PERFTEST)]],
  ['Emulated allreduce, new buffers', 'new-buffers', 4 * MiB, [asFast(1.15, [OPEN_MPI_UCX], 'Open MPI with UCX')]],
  ...[8, MiB].map((bytes) => [
    'Allreduce, 8 ranks on 2 cores',
    'crowded',
    bytes,
    [asFast(1.25, [OPEN_MPI], 'Open MPI, yielding')],
  ]),
];

/** The least speed in the geometric mean, and at the worst size. */
const OVER_SIZES = [
  { work: 'Allreduce', suites: ['allreduce'], mean: 1.7, worst: 0.7 },
  { work: 'Broadcast', suites: ['broadcast'], mean: 1.2 },
  { work: 'Reduce', suites: ['reduce'], mean: 1.2 },
  { work: 'Allgather', suites: ['allgather'], mean: 1.2 },
  { work: 'Alltoall', suites: ['alltoall'], mean: 1.2 },
  { work: 'Ping-pong of ordinary arrays', suites: ['ping-pong'], contender: ORDINARY, mean: 1, worst: 0.7 },
  { work: 'Allreduce of ordinary arrays', suites: ['allreduce'], contender: ORDINARY, mean: 1, worst: 0.7 },
  { work: 'Ping-pong over TCP', suites: ['tcp-ping-pong'], sizes: MESSAGE_SIZES, mean: 1, worst: 0.7 },
  { work: 'Allreduce over TCP', suites: ['tcp-allreduce'], sizes: MESSAGE_SIZES, mean: 1, worst: 0.7 },
  { work: 'Messages', suites: MESSAGE_SUITES, sizes: MESSAGE_SIZES, mean: 1.2, worst: 0.5 },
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
    work: bytes === 0 ? work : `${work}, ${formatSize(bytes)}`,
    wanted: tests.map(({ wanted }) => wanted).join(', or '),
    measured: ran ? ratios.map((ratio) => (ratio === undefined ? '-' : formatRatio(ratio))).join(', ') : '-',
    verdict: verdictOf(ratios.map((ratio, i) => (ratio === undefined ? undefined : tests[i].holds(ratio)))),
  };
}

/** Judged only if every size of every suite ran, since one that is missing may be the worst. */
function judgeOverSizes(records, { work, suites, sizes = COLLECTIVE_SIZES, contender = POOL, ...least }) {
  const speeds = suites.flatMap((suite) =>
    sizes.map((bytes) => ({ suite, bytes, ratio: speedOf(records, suite, bytes, contender) })),
  );
  const mean = geometricMean(speeds.map(({ ratio }) => ratio));
  const worst = mean === undefined ? undefined : speeds.toSorted((a, b) => a.ratio - b.ratio)[0];
  const formatWorst = ({ suite, bytes, ratio }) =>
    `${formatRatio(ratio)} (${suites.length > 1 ? `${suite}, ` : ''}${formatSize(bytes)})`;
  const range = `${work} to ${formatSize(sizes.at(-1))}`;
  const [onAverage, atWorst] = [asFastAsC(least.mean), asFastAsC(least.worst)];
  const byMean = judgeFigure(`${range}, geometric mean`, onAverage.wanted, mean, formatRatio, onAverage.holds);
  if (least.worst === undefined) return [byMean];
  return [
    byMean,
    judgeFigure(`${range}, worst size`, atWorst.wanted, worst, formatWorst, ({ ratio }) => atWorst.holds(ratio)),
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
    ...OVER_SIZES.flatMap((target) => from(target.suites, judgeOverSizes(records, target))),
    ...from(['low-rate'], judgeLowRate(records)),
    ...from(['memory'], judgeMemory(records)),
  ];
}
