// A race in Markdown: our speeds in each suite, at a few sizes and in the mean, and the solver's times.
import { formatSize, KiB, MiB } from '../../dist/base/size.js';
import { formatTime } from '../../dist/bench/table.js';
import { fastestOf, geometricMean, sizesOf, speedOf } from './figures.js';
import { BLOCKING, MPICH, OPEN_MPI, ORDINARY, POOL } from './names.js';
import { meanSizesOf } from './plan.js';
import { timedBy } from './solver.js';
import { COLLECTIVE_SUITES, MESSAGE_SUITES, TCP_SUITES } from './suites.js';

const COLUMNS = [8, KiB, 64 * KiB, MiB, 16 * MiB];
const CAPTION = `Speed against the faster C peer, as pool arrays awaited / pool arrays blocking / ordinary arrays awaited. \
Below 1 we lose. The mean is geometric, over every size from 8 B to 16 MiB, or to 4 MiB for sendrecv, stream and TCP.`;
const SOLVER_CAPTION = `Conjugate gradients from a cold start: the time in communication, without the wait for a rank that \
still computes, and in brackets the whole solve.`;

function table(caption, headings, rows) {
  if (rows.length === 0) return [];
  const line = (cells) => `| ${cells.join(' | ')} |`;
  return [caption, [line(headings), `|---|${'--:|'.repeat(headings.length - 1)}`, ...rows.map(line)].join('\n')];
}

function cell(speedBy) {
  const speeds = [POOL, BLOCKING, ORDINARY].map(speedBy);
  if (speeds.every((speed) => speed === undefined)) return '';
  return speeds.map((speed) => speed?.toFixed(2) ?? '–').join(' / ');
}

function row(records, suite) {
  // A barrier has no data, and stands with the smallest size.
  const sizes = suite === 'barrier' ? [0, ...COLUMNS.slice(1)] : COLUMNS;
  const mean = (ours) => geometricMean(meanSizesOf(suite).map((bytes) => speedOf(records, suite, bytes, ours)));
  return [suite, ...sizes.map((bytes) => cell((ours) => speedOf(records, suite, bytes, ours))), cell(mean)];
}

function solverRows(records) {
  const solves = records.filter(({ suite }) => suite === 'cg');
  return sizesOf(solves, 'cg').map((bytes) => {
    const { width, iterations } = solves.find((solve) => solve.bytes === bytes);
    const times = [[POOL], [BLOCKING], [ORDINARY], [OPEN_MPI, MPICH]].map((contenders) => {
      const [part, whole] = ['communication', 'total'].map((time) =>
        fastestOf(timedBy(solves, time), 'cg', bytes, contenders),
      );
      return part === undefined ? '' : `${formatTime(part.ns)} (${formatTime(whole.ns)})`;
    });
    return [`${width} × ${width}`, iterations, ...times];
  });
}

export function formatSummary(records) {
  const suites = [...MESSAGE_SUITES, ...COLLECTIVE_SUITES, 'crowded', ...TCP_SUITES].filter(
    (suite) => sizesOf(records, suite).length > 0,
  );
  const solverHeadings = ['Grid', 'Iterations', 'Pool arrays', 'Blocking', 'Ordinary arrays', 'Faster C peer'];
  return [
    ...table(
      CAPTION,
      ['Suite', ...COLUMNS.map(formatSize), 'Mean'],
      suites.map((suite) => row(records, suite)),
    ),
    ...table(SOLVER_CAPTION, solverHeadings, solverRows(records)),
  ].join('\n\n');
}
