import { release } from 'node:os';
import { formatSize } from '../base/size.js';
import { MEMLOCK_REMEDIES } from '../verbs/memlock.js';
import { OVERHEADS, type Overheads } from './overheads.js';
import type { Saving } from './savings.js';
import { formatPercent, formatRate, formatRatio, formatTable, formatTime } from './table.js';

const MAX_TABLE_WIDTH = 120;

/** How a benchmark's results are shown. */
export interface TableLayout {
  /** What is timed. It heads the table and the help. */
  readonly title: string;
  /** The ratios that the table shows. */
  readonly speedUps: readonly { readonly of: string; readonly over: string }[];
  /** Whether the table shows bytes a second in place of times. */
  readonly showsRates?: boolean;
}

interface Environment {
  /** Null where no RDMA device took part. */
  device: string | null;
  emulated: boolean;
  kernel: string;
  node: string;
}

/**
 * The percentiles are over `iterations` batches, each of which gives the mean time of one operation.
 * The overheads, where a benchmark times them, are medians for one operation too.
 */
export interface Row extends Partial<Overheads> {
  variant: string;
  bytes: number;
  p50Ns: number;
  p99Ns: number;
  iterations: number;
}

/** What `--json` prints. Programs depend on this shape. */
export interface Report {
  benchmark: string;
  environment: Environment;
  rows: Row[];
  savings?: Saving[];
}

/** A measurement that this host cannot make. */
export interface Omission {
  variant: string;
  bytes: number;
  reason: string;
}

export interface Outcome {
  report: Report;
  /** The main finding, to go before all else. */
  headline?: string;
  /** Where the ranks were, if there were any. */
  job?: { ranks: number; hosts: number; transport: string };
  omissions: Omission[];
  /** Paragraphs to go below the table. */
  notes: string[];
}

export function environmentOf(device: { name: string; emulated: boolean } | undefined): Environment {
  return {
    device: device?.name ?? null,
    emulated: device?.emulated ?? false,
    kernel: release(),
    node: process.version,
  };
}

export function formatJob({ ranks, hosts, transport }: NonNullable<Outcome['job']>): string {
  return `${ranks} ranks over ${transport}, on ${hosts === 1 ? 'one host' : `${hosts} hosts`}`;
}

export function formatEnvironment({ device, kernel, node }: Environment): string {
  return `${device === null ? 'with no RDMA device' : `on ${device}`}, Linux ${kernel}, Node ${node}`;
}

export function emulationWarning({ device, emulated }: Environment): string[] {
  return emulated ? [`${device} is emulated in software, so these times say nothing about RDMA hardware.`] : [];
}

export function medianOf(rows: readonly Row[], variant: string, bytes: number): number | undefined {
  return rows.find((row) => row.variant === variant && row.bytes === bytes)?.p50Ns;
}

export function sizesOf(rows: readonly Row[]): number[] {
  return [...new Set(rows.map(({ bytes }) => bytes))].sort((a, b) => a - b);
}

interface Column {
  readonly heading: string;
  cell(bytes: number): string;
}

function formatColumns(rows: readonly Row[], columns: readonly Column[]): string {
  return formatTable([
    ['size', ...columns.map(({ heading }) => heading)],
    ...sizesOf(rows).map((bytes) => [formatSize(bytes), ...columns.map(({ cell }) => cell(bytes))]),
  ]);
}

/** A row for each size, and a column for each variant and speed-up. Too wide a table is split in two. */
export function formatResults({ speedUps, showsRates }: TableLayout, rows: readonly Row[]): string {
  const variants = [...new Set(rows.map(({ variant }) => variant))];
  const times = variants.map((variant) => ({
    heading: variant,
    cell(bytes: number): string {
      const ns = medianOf(rows, variant, bytes);
      if (ns === undefined) return '-';
      return showsRates ? formatRate(bytes, ns) : formatTime(ns);
    },
  }));
  const shown = speedUps.filter(({ of, over }) => variants.includes(of) && variants.includes(over));
  if (shown.length === 0) return formatColumns(rows, times);

  const ratios = (inFull: boolean): Column[] =>
    shown.map(({ of, over }) => ({
      heading: inFull ? `${of} vs ${over}` : `vs ${over}`,
      cell(bytes: number): string {
        const [fast, slow] = [medianOf(rows, of, bytes), medianOf(rows, over, bytes)];
        return fast === undefined || slow === undefined ? '-' : formatRatio(slow / fast);
      },
    }));
  const joined = formatColumns(rows, [...times, ...ratios(false)]);
  if (joined.indexOf('\n') > MAX_TABLE_WIDTH) {
    return `${formatColumns(rows, times)}\n\nSpeed-ups:\n\n${formatColumns(rows, ratios(true))}`;
  }
  return `${joined}\nvs: the speed-up of ${[...new Set(shown.map(({ of }) => of))].join(', then of ')}.`;
}

/** A line for each row that has any overhead. */
export function formatOverheads(rows: readonly Row[]): string {
  const lines = rows.flatMap((row) => {
    const times = OVERHEADS.map((overhead) => row[overhead] ?? 0);
    const total = times.reduce((sum, ns) => sum + ns);
    if (total === 0) return [];
    const cells = times.map((ns) => (ns === 0 ? '0' : formatTime(ns)));
    return [[row.variant, formatSize(row.bytes), ...cells, formatPercent(total / row.p50Ns)]];
  });
  if (lines.length === 0) return 'No variant spent any time in registration, deregistration or unmaps.';
  const table = formatTable([['variant', 'size', 'registration', 'deregistration', 'unmaps', 'of the call'], ...lines]);
  return `What one call spends on these, timed directly. The variants and sizes that are not listed spend none.\n\n${table}`;
}

export function formatReport(layout: TableLayout, { environment, rows }: Report): string {
  return [
    `${layout.title}: medians ${formatEnvironment(environment)}`,
    ...emulationWarning(environment),
    '',
    formatResults(layout, rows),
  ].join('\n');
}

/** Names the sizes that each variant lacks, with the reason for the smallest. Nothing is said twice. */
export function formatOmissions(omissions: readonly Omission[]): string[] {
  const variantsByText = new Map<string, string[]>();
  for (const variant of new Set(omissions.map((omission) => omission.variant))) {
    const own = omissions.filter((omission) => omission.variant === variant).sort((a, b) => a.bytes - b.bytes);
    const text = `at ${own.map(({ bytes }) => formatSize(bytes)).join(', ')}: ${own[0].reason}`;
    variantsByText.set(text, [...(variantsByText.get(text) ?? []), variant]);
  }
  const list = new Intl.ListFormat('en-GB');
  const lines = Array.from(variantsByText, ([text, variants]) => `Left out ${list.format(variants)} ${text}`);
  const remedies = ` ${MEMLOCK_REMEDIES.join(' ')}`;
  const last = lines.findLastIndex((line) => line.includes(remedies));
  return lines.map((line, index) => (index === last ? line : line.replace(remedies, '')));
}

/** All that goes below the table. */
export function remarksOf({ report, job, notes, omissions }: Outcome): string[] {
  const ran = job === undefined || report.rows.length === 0 ? [] : [`${formatJob(job)}. Every result was right.`];
  return [...notes, ...ran, ...formatOmissions(omissions)];
}
