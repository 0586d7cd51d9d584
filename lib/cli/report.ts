import { cpus, loadavg, machine, release, totalmem } from 'node:os';
import type { Command } from 'commander';
import { type ErrorCode, RdmaError } from '../base/errors.js';
import { GiB } from '../base/size.js';
import type { Benchmark, Settings } from '../bench/benchmark.js';
import { allreduce } from '../bench/mpi/allreduce.js';
import { verbsIfPossible } from '../bench/mpi/session.js';
import type { Part, SelftestLine } from '../bench/pictures/page.js';
import { type Flags, parseSettings } from '../bench/settings.js';
import { BENCHMARKS } from '../bench/suite.js';
import { formatCheck } from '../selftest/result.js';
import { DEFAULT_RANKS, runAsRank, runInChildren, wasLaunched } from './bench-runs.js';
import { diagnose, formatRate } from './doctor-checks.js';
import { gatherFacts } from './doctor-facts.js';
import { examples, MANIFEST, transportOption } from './help.js';
import { OutputFile } from './output-file.js';
import { chosenTransport, DEFAULT_TIMEOUT_MS, leaveStuckChildren, selftestHere } from './selftest.js';

/** What a host may lack, with no fault of the run. */
const LACKS: readonly ErrorCode[] = ['ERR_NO_DEVICE', 'ERR_NO_VERBS', 'ERR_NO_MODULE', 'ERR_MEMLOCK'];

/** The page is meant to be sent on, so this names no host, user or address. */
function describeHost(): Record<string, string> {
  const facts = gatherFacts();
  const devices = facts.devices.map(({ name, emulated, ports }) => {
    const links = ports.map(
      ({ port, linkLayer, state, rateGbps, mtu }) =>
        `port ${port}: ${linkLayer}, ${state}, ${formatRate(rateGbps)}, MTU ${mtu}`,
    );
    return `${name} (${[...(emulated ? ['emulated'] : []), ...links].join('; ')})`;
  });
  const checks = diagnose(facts).checks.filter(({ name }) => ['memlock', 'huge-pages', 'module'].includes(name));
  return {
    date: new Date().toISOString().slice(0, 10),
    'rdma-prereg': MANIFEST.version,
    node: process.version,
    kernel: `Linux ${release()}, ${machine()}`,
    processors: `${cpus().length} × ${cpus()[0]?.model ?? 'unknown'}`,
    load: `${loadavg()[0].toFixed(1)} over the minute before the run`,
    memory: `${(totalmem() / GiB).toFixed(1)} GiB`,
    devices: devices.join(', ') || 'none',
    ...Object.fromEntries(checks.map(({ name, summary }) => [name, summary])),
  };
}

function labelOf({ name }: Benchmark): string {
  return `report, bench ${name}`;
}

async function runPart(benchmark: Benchmark, settings: Settings): Promise<Part> {
  try {
    // The page is about the NIC, which `auto` would not use on one host.
    const transport = settings.transport ?? (process.env.PREREG_TRANSPORT || verbsIfPossible());
    return { benchmark, outcome: await runInChildren(benchmark, { ...settings, transport }, labelOf(benchmark)) };
  } catch (thrown) {
    if (!(thrown instanceof RdmaError) || thrown.code === 'ERR_INVALID_ARGUMENT') throw thrown;
    if (!LACKS.includes(thrown.code)) process.exitCode = 1;
    const failure = `${thrown.message} [${thrown.code}]`;
    console.error(`${labelOf(benchmark)} did not run: ${failure}`);
    return { benchmark, failure };
  }
}

/** A failure's own words name hosts and addresses, so they go to standard error and not into the page. */
async function runSelftest({ transport }: Flags): Promise<SelftestLine[]> {
  const settings = { timeoutMs: DEFAULT_TIMEOUT_MS, transport: chosenTransport(transport) };
  return (await selftestHere(DEFAULT_RANKS, settings)).checks.map((check) => {
    const { name, status, summary, failures } = check;
    const codes = [...new Set(failures.map(({ code }) => code))];
    if (codes.some((code) => !LACKS.includes(code as ErrorCode))) {
      process.exitCode = 1;
      console.error(`report, selftest:\n${formatCheck(check)}`);
    }
    return { name, status, summary: codes.length > 0 ? `${summary}, with ${codes.join(' and ')}` : summary };
  });
}

async function report(path: string, flags: Flags): Promise<void> {
  const settingsOf = ({ defaults }: Benchmark): Settings => parseSettings(flags, defaults, allreduce.elementBytes);
  const jobSettings = settingsOf(allreduce);
  const file = new OutputFile('the report', path, '.html');
  const host = describeHost();
  // A launcher's ranks can join one world only. Figure 3b gets it, and rank 0 then runs the rest on its host.
  let launched: Part | undefined;
  if (wasLaunched()) {
    const outcome = await runAsRank(allreduce, jobSettings, labelOf(allreduce), file);
    if (outcome === undefined) return;
    launched = { benchmark: allreduce, outcome };
  } else file.requireWritable();

  const selftest = await runSelftest(flags);
  const parts: Part[] = [];
  for (const benchmark of BENCHMARKS) {
    const settings = benchmark === allreduce ? jobSettings : { ...settingsOf(benchmark), ranks: undefined };
    parts.push(benchmark === launched?.benchmark ? launched : await runPart(benchmark, settings));
  }
  const { page } = await import('../bench/pictures/page.js');
  file.write(page(parts, host, selftest));
  const measured = parts.filter(({ outcome }) => outcome?.report.rows.length).length;
  if (measured === 0) process.exitCode = 1;
  console.log(`Wrote ${path}, with ${measured} of ${parts.length} benchmarks.`);
  leaveStuckChildren();
}

export function addReportCommand(program: Command): void {
  program
    .command('report')
    .description("run the selftest and every benchmark, and write a page beside the paper's claims")
    .argument('[file.html]', 'the page to write', 'prereg-report.html')
    .option('--sizes <list>', "buffer sizes, such as 4KiB,2MiB (default: each benchmark's own)")
    .option('--iterations <n>', "timed batches of each variant at each size (default: each benchmark's own)")
    .option('--ranks <n>', `the ranks of allreduce if no launcher has started any (default: ${DEFAULT_RANKS})`)
    .addOption(transportOption('verbs if there is a device'))
    .addHelpText(
      'after',
      examples({
        'prereg report': 'writes prereg-report.html',
        'prereg report a.html --iterations 3': 'quicker and rougher',
        'srun -N 16 --mpi=pmi2 prereg report': 'allreduce on 16 hosts, as in the paper',
      }),
    )
    .action(report);
}
