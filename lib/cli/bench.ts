import { type Command, Option } from 'commander';
import { formatSize } from '../base/size.js';
import type { Benchmark, Progress, Settings } from '../bench/benchmark.js';
import { allreduce } from '../bench/mpi/allreduce.js';
import { bandwidth, latency } from '../bench/mpi/pair.js';
import { reg } from '../bench/reg/index.js';
import { formatOmissions, formatReport, type Outcome } from '../bench/report.js';
import { type Flags, parseSettings } from '../bench/settings.js';
import { unmap } from '../bench/unmap.js';
import { recogniseStart } from '../mpi/launch/environment.js';
import { runLocalJob } from '../mpi/launch/local-job.js';

const BENCHMARKS: readonly Benchmark[] = [reg, unmap, latency, bandwidth, allreduce];
const DEFAULT_RANKS = 2;
const PIPE_INTERVAL_MS = 3000;
const CLEAR_LINE = '\r\x1b[K';

/** One line that is rewritten on a terminal, and a plain line every few seconds in a pipe. */
function progressOf(name: string): Progress {
  let lastShown = Number.NEGATIVE_INFINITY;
  return (done, total) => {
    const line = `bench ${name}: round ${done} of ${total}`;
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE + line);
    else if (performance.now() - lastShown >= PIPE_INTERVAL_MS) {
      lastShown = performance.now();
      console.error(line);
    }
  };
}

function print(benchmark: Benchmark, { report, omissions, notes }: Outcome, json: boolean): void {
  const remarks = [...notes, ...formatOmissions(omissions)];
  if (report.rows.length === 0) {
    console.error(['Nothing could be measured.', ...remarks].join('\n'));
    process.exitCode = 1;
  } else if (json) {
    console.log(JSON.stringify(report, undefined, 2));
    for (const remark of remarks) console.error(remark);
  } else console.log([formatReport(benchmark, report), ...remarks].join('\n\n'));
}

async function runHere(benchmark: Benchmark, settings: Settings): Promise<Outcome | undefined> {
  try {
    return await benchmark.run(settings, progressOf(benchmark.name));
  } catch (thrown) {
    // The other ranks wait for this one, and only its exit ends the job. By then the error has been shown.
    if (benchmark.parallel) setImmediate(() => process.exit());
    throw thrown;
  } finally {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  }
}

/** Whether the launcher's socket is sound is for `init` to say. */
function wasLaunched(): boolean {
  return recogniseStart(process.env, () => true).protocol !== 'none';
}

async function runBenchmark(benchmark: Benchmark, flags: Flags & { json?: boolean }): Promise<void> {
  const settings = parseSettings(flags, benchmark.defaults, benchmark.elementBytes, benchmark.extraVariants);
  if (benchmark.parallel && !wasLaunched()) {
    const command = [process.execPath, ...process.argv.slice(1)];
    process.exitCode = await runLocalJob({ size: settings.ranks ?? DEFAULT_RANKS, command });
    return;
  }
  const outcome = await runHere(benchmark, settings);
  if (outcome !== undefined) print(benchmark, outcome, flags.json === true);
}

export function addBenchCommand(program: Command): void {
  const bench = program.command('bench').description('run a benchmark');
  for (const benchmark of BENCHMARKS) {
    const { sizes, variants, iterations } = benchmark.defaults;
    const sizeRange = `${formatSize(sizes[0])} to ${formatSize(sizes[sizes.length - 1])}`;
    const extras = benchmark.extraVariants === undefined ? '' : `, or ${benchmark.extraVariants.join(',')}`;
    const command = bench
      .command(benchmark.name)
      .description(benchmark.title.replace(/^./, (first) => first.toLowerCase()))
      .option('--sizes <list>', `buffer sizes, such as 4KiB,2MiB (default: ${sizeRange})`)
      .option('--variants <list>', `some of ${variants.join(',')} (default: all)${extras}`)
      .option('--iterations <n>', `timed batches of each variant at each size (default: ${iterations})`)
      .option('--json', 'print one JSON object, and all else on standard error')
      .action((flags: Flags) => runBenchmark(benchmark, flags));
    if (!benchmark.parallel) continue;
    command
      .option('--ranks <n>', `the ranks to start on this host if no launcher has (default: ${DEFAULT_RANKS})`)
      .addOption(new Option('--transport <name>', 'how ranks reach each other').choices(['verbs', 'shm', 'auto']));
  }
}
