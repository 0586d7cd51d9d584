import type { Command } from 'commander';
import { formatSize } from '../base/size.js';
import type { Benchmark, Progress } from '../bench/benchmark.js';
import { reg } from '../bench/reg/index.js';
import { formatOmissions, formatReport } from '../bench/report.js';
import { type Flags, parseSettings } from '../bench/settings.js';
import { unmap } from '../bench/unmap.js';

const BENCHMARKS: readonly Benchmark[] = [reg, unmap];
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

async function runBenchmark(benchmark: Benchmark, flags: Flags & { json?: boolean }): Promise<void> {
  const settings = parseSettings(flags, benchmark.defaults);
  const { report, omissions, notes } = await benchmark.run(settings, progressOf(benchmark.name)).finally(() => {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  });
  const remarks = [...notes, ...formatOmissions(omissions)];
  if (report.rows.length === 0) {
    console.error(['Nothing could be measured.', ...remarks].join('\n'));
    process.exitCode = 1;
  } else if (flags.json) {
    console.log(JSON.stringify(report, undefined, 2));
    for (const remark of remarks) console.error(remark);
  } else console.log([formatReport(benchmark, report), ...remarks].join('\n\n'));
}

export function addBenchCommand(program: Command): void {
  const bench = program.command('bench').description('run a benchmark');
  for (const benchmark of BENCHMARKS) {
    const { sizes, variants, iterations } = benchmark.defaults;
    const sizeRange = `${formatSize(sizes[0])} to ${formatSize(sizes[sizes.length - 1])}`;
    bench
      .command(benchmark.name)
      .description(benchmark.title.replace(/^./, (first) => first.toLowerCase()))
      .option('--sizes <list>', `buffer sizes, such as 4KiB,2MiB (default: ${sizeRange})`)
      .option('--variants <list>', `some of ${variants.join(',')} (default: all)`)
      .option('--iterations <n>', `timed batches of each variant at each size (default: ${iterations})`)
      .option('--json', 'print one JSON object, and all else on standard error')
      .action((flags: Flags) => runBenchmark(benchmark, flags));
  }
}
