// What the paper claims for each of its figures, beside what a run has found.
import { formatSize, MiB } from '../../base/size.js';
import { medianOf, type Row, sizesOf } from '../report.js';
import { formatConfidence, type Saving, savingsFor } from '../savings.js';
import { formatPercent, formatRatio, formatTime } from '../table.js';
import { type Markup, markup } from './markup.js';

export interface Claim {
  readonly figure: string;
  readonly paper: Markup;
  /** Empty if the rows lack what the claim is about. */
  findings(rows: readonly Row[], savings: readonly Saving[]): Markup[];
}

const PAPER_SAVINGS = new Map([
  [2 * MiB, '15%'],
  [4 * MiB, '12%'],
]);

/** Each of our variants beside a baseline that it is measured against. */
function pairsIn(rows: readonly Row[], pairs: readonly (readonly [string, string])[]) {
  return pairs.flatMap(([ours, baseline]) => {
    const sizes = sizesOf(rows).filter((bytes) => [ours, baseline].every((variant) => medianOf(rows, variant, bytes)));
    return sizes.length === 0 ? [] : [{ ours, baseline, sizes }];
  });
}

function speedUps(rows: readonly Row[]): Markup[] {
  const pairs = pairsIn(rows, [
    ['preregistered', 'linux'],
    ['preregistered', 'linux-touched'],
    ['preregistered-lwk', 'linux'],
    ['preregistered-lwk', 'offloaded'],
  ]);
  return pairs.map(({ ours, baseline, sizes }) => {
    const at = (bytes: number): string =>
      `${formatRatio(Number(medianOf(rows, baseline, bytes)) / Number(medianOf(rows, ours, bytes)))} at ${formatSize(bytes)}`;
    const ends = [...new Set([sizes[0], sizes[sizes.length - 1]])].map(at).join(' and ');
    return markup`<p>The speed-up of <code>${ours}</code> over <code>${baseline}</code> is <b>${ends}</b>.</p>`;
  });
}

/** A linear scale from zero, since a tenth hardly shows on a logarithmic one. */
function bars(rows: readonly Row[]): Markup {
  const longest = Math.max(...rows.map(({ p50Ns }) => p50Ns));
  const bar = ({ variant, p50Ns }: Row): Markup =>
    markup`<span>${variant}</span><span><i class="${variant.startsWith('preregistered') ? 'ours' : 'theirs'}" style="width:${(100 * p50Ns) / longest}%"></i></span><span>${formatTime(p50Ns)}</span>`;
  return markup`<div class="bars">${rows.map(bar)}</div>`;
}

/** Rows that come without paired savings give only the ratio of their medians. */
function savingItem(
  rows: readonly Row[],
  savings: readonly Saving[],
  variant: string,
  baseline: string,
  bytes: number,
): Markup {
  const paired = savingsFor(savings, { variant, baseline }).find((saving) => saving.bytes === bytes);
  const saved = paired?.saved ?? 1 - Number(medianOf(rows, variant, bytes)) / Number(medianOf(rows, baseline, bytes));
  const confidence = paired === undefined ? '' : ` (${formatConfidence(paired)})`;
  return markup`<li><b>${formatPercent(saved)}</b> by <code>${variant}</code> against <code>${baseline}</code>${confidence}</li>`;
}

function timeSaved(rows: readonly Row[], savings: readonly Saving[]): Markup[] {
  return [...PAPER_SAVINGS].flatMap(([bytes, claimed]) => {
    const here = rows.filter((row) => row.bytes === bytes);
    const pairs = pairsIn(here, [
      ['preregistered-lwk', 'offloaded'],
      ['preregistered', 'linux'],
      ['preregistered', 'cached'],
    ]);
    if (pairs.length === 0) return [];
    const items = pairs.map(({ ours, baseline }) => savingItem(here, savings, ours, baseline, bytes));
    return [
      markup`<p>Time saved at ${formatSize(bytes)} (the paper: ${claimed}; negative is a loss):</p><ul>${items}</ul>${bars(here)}`,
    ];
  });
}

/** The paper's claim for each benchmark, by its name. */
export const CLAIMS: Partial<Record<string, Claim>> = {
  reg: {
    figure: 'Figure 3a',
    paper: markup`<p>For large buffers, pre-registration in McKernel is <b>up to about 100×</b> as fast as Linux
registering pages that were never touched. Offloading the call to Linux costs a fixed amount more than Linux alone.</p>
<p>Its three curves are our <code>linux</code>, <code>offloaded</code> and <code>preregistered-lwk</code>. Its look-up is
a system call and ours is not. <code>linux-touched</code> is a harder baseline, with the pages already present.</p>`,
    findings: speedUps,
  },
  allreduce: {
    figure: 'Figure 3b',
    paper: markup`<p>On 16 nodes, pre-registration improves MVAPICH2's allreduce by <b>15% at 2 MB</b> and
<b>12% at 4 MB</b>, because that library registers new scratch memory in every call.</p>
<p>Our <code>linux</code> and <code>offloaded</code> do the same. <code>cached</code> is a harder baseline, which
registers its scratch once and keeps it.</p>`,
    findings: timeSaved,
  },
};
