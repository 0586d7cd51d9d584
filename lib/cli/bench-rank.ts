// The program of each process that `runInChildren` starts. It takes a benchmark's name and its settings as JSON.
import { type ErrorCode, RdmaError } from '../base/errors.js';
import type { Benchmark } from '../bench/benchmark.js';
import type { Outcome } from '../bench/report.js';
import { BENCHMARKS } from '../bench/suite.js';

/** One line of standard output. */
export interface RankReport {
  progress?: [done: number, total: number];
  outcome?: Outcome;
  failure?: { code: ErrorCode; message: string };
}

function sendReport(report: RankReport, then?: () => void): void {
  process.stdout.write(`${JSON.stringify(report)}\n`, then);
}

const [name, settings] = process.argv.slice(2);
const benchmark = BENCHMARKS.find((candidate) => candidate.name === name) as Benchmark;
try {
  const outcome = await benchmark.run(JSON.parse(settings), (...progress) => sendReport({ progress }));
  if (outcome !== undefined) sendReport({ outcome });
} catch (thrown) {
  if (!(thrown instanceof RdmaError)) throw thrown;
  // The other ranks wait for this one, and only its exit ends the job.
  sendReport({ failure: { code: thrown.code, message: thrown.message } }, () => process.exit(1));
}
