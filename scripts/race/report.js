// The tables that a race prints.
import { formatSize, MiB } from '../../dist/base/size.js';
import { formatRatio, formatTable, formatTime } from '../../dist/bench/table.js';
import { fastestOf, geometricMean, hasFigures, PEERS, ratioOf, seriesOf, sizesOf, spreadOf } from './figures.js';
import { BLOCKING, LIMIT, MPI4PY, ORDINARY, POOL } from './names.js';
import { LARGEST_IN_MEAN } from './plan.js';
import { timedBy } from './solver.js';
import { formatShare, judge } from './targets.js';

export const LEGEND = `Times: the median of the rounds' medians, ± half their range. A peer's is that of its fastest setting.
speed: how many times as fast as the faster C peer that ran we are; below 1 we lose. vs mpi4py: the same, against mpi4py.
pool and ordinary: awaited calls. blocking: blocking calls on pool arrays. of limit: pool arrays' time over the limit's.
Ratios are medians of the rounds' ratios. The limit bounds large sizes only: at small ones its barriers dominate.`;

/** Our contenders, with the short names that head their ratios. */
const OURS = { [POOL]: 'pool', [BLOCKING]: 'blocking', [ORDINARY]: 'ordinary' };

const timeCell = (series) =>
  series === undefined ? '-' : `${formatTime(series.ns)} ${`±${Math.round(100 * spreadOf(series))}%`.padStart(4)}`;
const ratioCell = (ratio) => (ratio === undefined ? '-' : formatRatio(ratio));

const present = (records, names) => names.filter((name) => records.some(({ contender }) => contender === name));

/** What a table's rows stand for. */
const BY_SIZE = { heading: 'size', label: formatSize };

function timeTable(records, suite, sizes, { heading, label }) {
  const contenders = present(records, [...Object.keys(OURS), ...PEERS, MPI4PY, LIMIT]);
  const row = (bytes) => contenders.map((contender) => timeCell(seriesOf(records, suite, bytes, contender)));
  return formatTable([[heading, ...contenders], ...sizes.map((bytes) => [label(bytes), ...row(bytes)])]);
}

/** A column is the time of the fastest of `above` over that of `below`. It is shown only if both sides ran. */
function ratioTable(records, suite, sizes, by) {
  const peers = present(records, PEERS);
  const columns = [
    ...Object.keys(OURS).map((name) => ({ heading: `${OURS[name]} speed`, above: peers, below: name })),
    ...[POOL, BLOCKING].map((name) => ({ heading: `${OURS[name]} vs mpi4py`, above: [MPI4PY], below: name })),
    { heading: 'of limit', above: [POOL], below: LIMIT },
  ].filter(({ above, below }) => present(records, above).length > 0 && present(records, [below]).length > 0);
  if (columns.length === 0) return undefined;

  const ratioAt = (bytes, { above, below }) =>
    ratioOf(fastestOf(records, suite, bytes, above), seriesOf(records, suite, bytes, below));
  const peerCell = (peer) => (peer === undefined ? '-' : [peer.contender, peer.setting].filter(Boolean).join(': '));
  const ifPeers = (cell) => (peers.length > 0 ? [cell] : []);
  const rows = sizes.map((bytes) => [
    by.label(bytes),
    ...columns.map((column) => ratioCell(ratioAt(bytes, column))),
    ...ifPeers(peerCell(fastestOf(records, suite, bytes, peers))),
  ]);
  const inMean = sizes.filter((bytes) => bytes <= LARGEST_IN_MEAN);
  if (inMean.length > 1) {
    const means = columns.map((column) => geometricMean(inMean.map((bytes) => ratioAt(bytes, column))));
    const range = inMean.length < sizes.length ? ` to ${formatSize(LARGEST_IN_MEAN)}` : '';
    rows.push([`geometric mean${range}`, ...means.map(ratioCell), ...ifPeers('')]);
  }
  return formatTable([[by.heading, ...columns.map(({ heading }) => heading), ...ifPeers('faster C peer')], ...rows]);
}

function timeTables(records, suite, by = BY_SIZE) {
  const sizes = sizesOf(records, suite);
  return [timeTable(records, suite, sizes, by), ratioTable(records, suite, sizes, by)].filter(Boolean).join('\n\n');
}

const SOLVER_TIMES = [
  ["Communication: from the last rank's entry to each call until the last rank's exit", 'communication'],
  ['In calls, with the wait for a rank that still computes: the mean of the ranks', 'inCalls'],
  ['The whole solve, with its arithmetic, but without the launch and init', 'total'],
];

function solverTables(records, suite) {
  const label = (bytes) => {
    const { width, iterations } = records.find((record) => record.bytes === bytes);
    return `${width} × ${width}, ${iterations}`;
  };
  const by = { heading: 'grid, iterations', label };
  return SOLVER_TIMES.map(([caption, time]) => `\n${caption}\n${timeTables(timedBy(records, time), suite, by)}`).join(
    '\n',
  );
}

function lowRateTable(records) {
  const rows = records
    .filter(hasFigures)
    .map(({ contender, perSecond, share }) => [contender, perSecond.toFixed(1), formatShare(share)]);
  return formatTable([['', 'messages a second', 'of a core'], ...rows]);
}

function memoryTable([{ messages, ranks }]) {
  const mebibytes = (bytes) => `${(bytes / MiB).toFixed(1)} MiB`;
  const rows = ranks.map(({ warming, resident, waitsIn, idleShare }, rank) => [
    String(rank),
    ...[warming[0], resident[0], resident.at(-1), Math.max(...resident)].map(mebibytes),
    waitsIn,
    formatShare(idleShare),
  ]);
  const after = `${messages.toLocaleString('en-US')} messages later`;
  return formatTable([['rank', 'resident at first', 'once warm', after, 'peak', 'idle in', 'of a core'], ...rows]);
}

const TABLES = { cg: solverTables, memory: memoryTable, 'low-rate': lowRateTable };

function formatAbsence({ contender, setting, failure, lacks }) {
  const who = setting ? `${contender} (${setting})` : contender;
  return lacks ? `Not run: ${who}: this build lacks ${lacks.join(' and ')}` : `FAILED: ${who}: ${failure}`;
}

export function formatSuite(allRecords, suite) {
  const records = allRecords.filter((record) => record.suite === suite);
  const lines = records.filter((record) => !hasFigures(record)).map(formatAbsence);
  // A contender that failed keeps its column, so that the other peer does not pass for the faster one.
  const started = records.filter(({ lacks }) => lacks === undefined);
  if (records.some(hasFigures)) lines.unshift((TABLES[suite] ?? timeTables)(started, suite));
  return lines.join('\n');
}

/** Leaves out the targets of suites that did not run. */
export function formatTargets(records) {
  const ran = new Set(records.map(({ suite }) => suite));
  const rows = judge(records)
    .filter(({ suites }) => suites.every((suite) => ran.has(suite)))
    .map(({ work, wanted, measured, verdict }) => [work, wanted, measured, verdict]);
  return rows.length === 0
    ? ''
    : formatTable([['work', 'target, for pool arrays unless said', 'measured', ''], ...rows]);
}
