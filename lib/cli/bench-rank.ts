// The program of each process that `runApart` starts. It takes a benchmark's name and its settings as JSON.
import { type ErrorCode, RdmaError } from '../base/errors.js';
import type { Benchmark } from '../bench/benchmark.js';
import type { Outcome } from '../bench/report.js';
import { BENCHMARKS } from '../bench/suite.js';

/** One line of standard output. */
export interface News {
  progress?: [done: number, total: number];
  outcome?: Outcome;
  failure?: { code: ErrorCode; message: string };
}

function tell(news: News, then?: () => void): void {
  process.stdout.write(`${JSON.stringify(news)}\n`, then);
}

const [name, settings] = process.argv.slice(2);
const benchmark = BENCHMARKS.find((candidate) => candidate.name === name) as Benchmark;
try {
  const outcome = await benchmark.run(JSON.parse(settings), (...progress) => tell({ progress }));
  if (outcome !== undefined) tell({ outcome });
} catch (thrown) {
  if (!(thrown instanceof RdmaError)) throw thrown;
  // The other ranks wait for this one, and only its exit ends the job.
  tell({ failure: { code: thrown.code, message: thrown.message } }, () => process.exit(1));
}
