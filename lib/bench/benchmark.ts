import type { Outcome } from './report.js';

export interface Settings {
  /** In bytes, ascending. */
  readonly sizes: readonly number[];
  readonly variants: readonly string[];
  /** The timed batches of each variant at each size. */
  readonly iterations: number;
  /** These two are set only where the user has asked. */
  readonly ranks?: number;
  readonly transport?: string;
}

/** Told of the start, with `done` at 0, and of each finished round, warm-up included. Of a job, only rank 0 is. */
export type Progress = (done: number, total: number) => void;

export interface Benchmark {
  readonly name: string;
  /** What is timed. It heads the table and the help. */
  readonly title: string;
  readonly defaults: Settings;
  /** Those that run only when they are named. */
  readonly extraVariants?: readonly string[];
  /** The ratios that the table shows. */
  readonly speedUps: readonly { readonly of: string; readonly over: string }[];
  /** Whether it runs as the ranks of a job. */
  readonly parallel?: boolean;
  /** Whether the table shows bytes a second in place of times. */
  readonly showsRates?: boolean;
  /** Every size must be a multiple of this. */
  readonly elementBytes?: number;
  /** Of a job's ranks, only rank 0 has an outcome. */
  run(settings: Settings, progress: Progress): Promise<Outcome | undefined>;
}
