import { release } from 'node:os';
import { formatSize } from '../base/size.js';
import type { Benchmark } from './benchmark.js';
import { formatRatio, formatTable, formatTime } from './table.js';

export interface Environment {
  device: string;
  emulated: boolean;
  kernel: string;
  node: string;
}

/** The percentiles are over `iterations` batches, each of which gives the mean time of one operation. */
export interface Row {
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
}

/** A measurement that this host cannot make. */
export interface Omission {
  variant: string;
  bytes: number;
  reason: string;
}

export interface Outcome {
  report: Report;
  omissions: Omission[];
  /** Paragraphs to go below the table. */
  notes: string[];
}

export function environmentOf(device: { name: string; emulated: boolean }): Environment {
  return { device: device.name, emulated: device.emulated, kernel: release(), node: process.version };
}

export function medianOf(rows: readonly Row[], variant: string, bytes: number): number | undefined {
  return rows.find((row) => row.variant === variant && row.bytes === bytes)?.p50Ns;
}

export function sizesOf(rows: readonly Row[]): number[] {
  return [...new Set(rows.map(({ bytes }) => bytes))].sort((a, b) => a - b);
}

/** A row for each size, and a column for each variant and speed-up. */
export function formatReport({ title, speedUps }: Benchmark, { environment, rows }: Report): string {
  const variants = [...new Set(rows.map(({ variant }) => variant))];
  const shown = speedUps.filter(({ of, over }) => variants.includes(of) && variants.includes(over));
  const header = ['size', ...variants, ...shown.map(({ over }) => `vs ${over}`)];
  const body = sizesOf(rows).map((bytes) => [
    formatSize(bytes),
    ...variants.map((variant) => {
      const ns = medianOf(rows, variant, bytes);
      return ns === undefined ? '-' : formatTime(ns);
    }),
    ...shown.map(({ of, over }) => {
      const [fast, slow] = [medianOf(rows, of, bytes), medianOf(rows, over, bytes)];
      return fast === undefined || slow === undefined ? '-' : formatRatio(slow / fast);
    }),
  ]);
  const { device, emulated, kernel, node } = environment;
  const contenders = [...new Set(shown.map(({ of }) => of))].join(', then of ');
  return [
    `${title}: medians on ${device}, Linux ${kernel}, Node ${node}`,
    ...(emulated ? [`${device} is emulated in software, so these times say nothing about RDMA hardware.`] : []),
    '',
    formatTable([header, ...body]),
    ...(shown.length > 0 ? [`vs: the speed-up of ${contenders}.`] : []),
  ].join('\n');
}

/** Names the sizes that each variant lacks, with the reason for the smallest. Variants that agree share a line. */
export function formatOmissions(omissions: readonly Omission[]): string[] {
  const variantsByText = new Map<string, string[]>();
  for (const variant of new Set(omissions.map((omission) => omission.variant))) {
    const own = omissions.filter((omission) => omission.variant === variant).sort((a, b) => a.bytes - b.bytes);
    const text = `at ${own.map(({ bytes }) => formatSize(bytes)).join(', ')}: ${own[0].reason}`;
    variantsByText.set(text, [...(variantsByText.get(text) ?? []), variant]);
  }
  return Array.from(variantsByText, ([text, variants]) => `Left out ${variants.join(' and ')} ${text}`);
}
