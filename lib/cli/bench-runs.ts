// Where a benchmark runs: in processes of its own, or in this one if a launcher has made it a rank.
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { RdmaError } from '../base/errors.js';
import type { Benchmark, Progress, Settings } from '../bench/benchmark.js';
import type { Outcome } from '../bench/report.js';
import { recogniseStart } from '../mpi/pmi/find-launcher.js';
import type { RankReport } from './bench-rank.js';
import { runLocalJob } from './local-job.js';
import type { OutputFile } from './output-file.js';
import { withProgress } from './progress.js';
import { stopCleanlyOnSignals, throwIfInterrupted } from './signals.js';

export const DEFAULT_RANKS = 2;
const RANK_PROGRAM = fileURLToPath(new URL('bench-rank.js', import.meta.url));

/** Whether the launcher's socket is sound is for `init` to say. */
export function wasLaunched(): boolean {
  return recogniseStart(process.env, () => true).protocol !== 'none';
}

/** Keeps the first failure, which is the cause of any others. */
async function collectReports(lines: AsyncIterable<string>, progress: Progress): Promise<RankReport> {
  const all: RankReport = {};
  for await (const line of lines) {
    // A library, or a flag in NODE_OPTIONS, may print there too.
    if (!/^\{"(progress|outcome|failure)":.*\}$/.test(line)) {
      console.error(line);
      continue;
    }
    const report: RankReport = JSON.parse(line);
    if (report.progress !== undefined) progress(...report.progress);
    all.outcome ??= report.outcome;
    all.failure ??= report.failure;
  }
  return all;
}

/** This process only waits, so it answers Ctrl-C at once, and one benchmark leaves nothing behind for the next. */
export async function runInChildren(benchmark: Benchmark, settings: Settings, label: string): Promise<Outcome> {
  stopCleanlyOnSignals();
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const size = benchmark.parallel ? (settings.ranks ?? DEFAULT_RANKS) : 1;
  const command = [process.execPath, RANK_PROGRAM, benchmark.name, JSON.stringify(settings)];
  const [{ outcome, failure }, complaints, status] = await withProgress(label, (progress) =>
    Promise.all([
      collectReports(createInterface(stdout), progress),
      text(stderr),
      runLocalJob({ size, command, stdout, stderr }).finally(() => {
        stdout.end();
        stderr.end();
      }),
    ]),
  );
  throwIfInterrupted();
  if (failure !== undefined) throw new RdmaError(failure.code, failure.message);
  process.stderr.write(complaints);
  if (status === 0 && outcome !== undefined) return outcome;
  throw new RdmaError('ERR_RANK_FAILED', `A process of bench ${benchmark.name} ended with status ${status}.`);
}

/** Only rank 0 has an outcome, and only its host must be able to write `file`. */
export async function runAsRank(
  benchmark: Benchmark,
  settings: Settings,
  label: string,
  file: OutputFile | undefined,
): Promise<Outcome | undefined> {
  try {
    return await withProgress(label, (progress) =>
      benchmark.run(settings, (done, total) => {
        if (done === 0) file?.requireWritable();
        progress(done, total);
      }),
    );
  } catch (thrown) {
    // The other ranks wait for this one, and only its exit ends the job. By then the error has been shown.
    setImmediate(() => process.exit());
    throw thrown;
  }
}
