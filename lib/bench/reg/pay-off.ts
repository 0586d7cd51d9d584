import { formatSize } from '../../base/size.js';
import { medianOf, type Row, sizesOf } from '../report.js';
import { formatTable, formatTime } from '../table.js';

const BASELINES = ['linux', 'linux-touched'];

function registrationsToPayOff(costNs: number, rows: readonly Row[], baseline: string, bytes: number): string {
  const theirs = medianOf(rows, baseline, bytes);
  const ours = medianOf(rows, 'preregistered', bytes) ?? medianOf(rows, 'preregistered-view', bytes);
  if (theirs === undefined || ours === undefined) return '-';
  return theirs > ours ? Math.ceil(costNs / (theirs - ours)).toLocaleString('en-US') : 'never';
}

/** The pool's one-time cost, and how many registrations of each size save that much. */
export function formatPayOff(cost: { bytes: number; ns: number }, rows: readonly Row[]): string {
  const once = `Making and registering the ${formatSize(cost.bytes)} pool took ${formatTime(cost.ns)}, once.`;
  const baselines = BASELINES.filter((baseline) => rows.some(({ variant }) => variant === baseline));
  if (baselines.length === 0) return once;
  const sizes = sizesOf(rows);
  const table = formatTable([
    ['size', ...sizes.map(formatSize)],
    ...baselines.map((baseline) => [
      `vs ${baseline}`,
      ...sizes.map((bytes) => registrationsToPayOff(cost.ns, rows, baseline, bytes)),
    ]),
  ]);
  return `${once} It has paid off after this many registrations:\n\n${table}`;
}
