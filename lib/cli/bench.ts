import type { Command } from 'commander';
import { formatSize } from '../base/size.js';
import type { Benchmark } from '../bench/benchmark.js';
import { formatReport, type Outcome, remarksOf } from '../bench/report.js';
import { type Flags, parseSettings } from '../bench/settings.js';
import { BENCHMARKS } from '../bench/suite.js';
import { DEFAULT_RANKS, runAsRank, runInChildren, wasLaunched } from './bench-runs.js';
import { examples, transportOption } from './help.js';
import { OutputFile } from './output-file.js';

interface BenchFlags extends Flags {
  json?: boolean;
  plot?: string;
}

function print(benchmark: Benchmark, outcome: Outcome, json: boolean): void {
  const opening = outcome.headline === undefined ? [] : [outcome.headline];
  const remarks = remarksOf(outcome);
  if (json) {
    console.log(JSON.stringify(outcome.report, undefined, 2));
    for (const remark of [...opening, ...remarks]) console.error(remark);
  } else console.log([...opening, formatReport(benchmark, outcome.report), ...remarks].join('\n\n'));
}

async function runBenchmark(benchmark: Benchmark, flags: BenchFlags): Promise<void> {
  const settings = parseSettings(flags, benchmark.defaults, benchmark.elementBytes, benchmark.extraVariants);
  const file = flags.plot === undefined ? undefined : new OutputFile('--plot', flags.plot, '.svg');
  const label = `bench ${benchmark.name}`;
  const isRank = benchmark.parallel === true && wasLaunched();
  if (!isRank) file?.requireWritable();
  const outcome = await (isRank
    ? runAsRank(benchmark, settings, label, file)
    : runInChildren(benchmark, settings, label));
  if (outcome === undefined) return;
  if (outcome.report.rows.length === 0) {
    console.error(['Nothing could be measured.', ...remarksOf(outcome)].join('\n'));
    process.exitCode = 1;
    return;
  }
  print(benchmark, outcome, flags.json === true);
  if (file === undefined) return;
  const { plot } = await import('../bench/pictures/plot.js');
  file.write(plot(benchmark, outcome));
}

function examplesOf({ name, parallel }: Benchmark): string {
  return examples({
    [`prereg bench ${name} --plot ${name}.svg`]: 'a table and a picture',
    [`prereg bench ${name} --sizes 2MiB --json`]: 'one size, for a script',
    ...(parallel ? { [`srun -N 2 --mpi=pmi2 prereg bench ${name}`]: 'between two hosts' } : {}),
  });
}

function addBenchmark(bench: Command, benchmark: Benchmark): void {
  const { sizes, variants, iterations } = benchmark.defaults;
  const sizeRange = `${formatSize(sizes[0])} to ${formatSize(sizes[sizes.length - 1])}`;
  const extras = benchmark.extraVariants === undefined ? '' : `; also ${benchmark.extraVariants.join(', ')}`;
  const command = bench
    .command(benchmark.name)
    .description(benchmark.title.replace(/^./, (first) => first.toLowerCase()))
    .option('--sizes <list>', `buffer sizes, such as 4KiB,2MiB (default: ${sizeRange})`)
    .option('--variants <list>', `some of ${variants.join(', ')}, joined by commas (default: all)${extras}`)
    .option('--iterations <n>', `timed batches of each variant at each size (default: ${iterations})`)
    .option('--json', 'print one JSON object, and all else on standard error')
    .option('--plot <file.svg>', 'also draw the results')
    .addHelpText('after', examplesOf(benchmark))
    .action((flags: BenchFlags) => runBenchmark(benchmark, flags));
  if (!benchmark.parallel) return;
  command
    .option('--ranks <n>', `the ranks to start on this host if no launcher has (default: ${DEFAULT_RANKS})`)
    .addOption(transportOption(benchmark.name === 'allreduce' ? 'verbs if there is a device' : 'auto'));
}

export function addBenchCommand(program: Command): void {
  const bench = program
    .command('bench')
    .description('run a benchmark')
    .addHelpText(
      'after',
      examples({
        'prereg bench reg': "the paper's Figure 3a",
        'prereg bench allreduce': "the paper's Figure 3b",
        'prereg bench latency --help': 'the flags of one benchmark',
      }),
    );
  for (const benchmark of BENCHMARKS) addBenchmark(bench, benchmark);
}
