import type { Outcome, TableLayout } from './report.js';

export interface Settings {
  /** In bytes, ascending. */
  readonly sizes: readonly number[];
  readonly variants: readonly string[];
  /** The timed batches of each variant at each size. */
  readonly iterations: number;
  /** `ranks` and `transport` are set only if the user gave them. */
  readonly ranks?: number;
  readonly transport?: string;
}

/** Called at the start, with `done` at 0, and after each round, warm-up included. In a job, only on rank 0. */
export type Progress = (done: number, total: number) => void;

export interface Benchmark extends TableLayout {
  readonly name: string;
  readonly defaults: Settings;
  /** The variants that run only when they are named. */
  readonly extraVariants?: readonly string[];
  /** Whether it runs as the ranks of a job. */
  readonly parallel?: boolean;
  /** Every size must be a multiple of this. */
  readonly elementBytes?: number;
  /** Of a job's ranks, only rank 0 has an outcome. */
  run(settings: Settings, progress: Progress): Promise<Outcome | undefined>;
}
