#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { RdmaError } from '../base/errors.js';
import { examples, MANIFEST } from './help.js';
import { Interrupted } from './signals.js';

const FAILURE = 1;
const USAGE = 2;

/** Only the subcommand that is called is loaded, since the benchmarks bring in the whole package. */
const COMMANDS: Record<string, () => Promise<(program: Command) => void>> = {
  doctor: async () => (await import('./doctor.js')).addDoctorCommand,
  selftest: async () => (await import('./selftest.js')).addSelftestCommand,
  bench: async () => (await import('./bench.js')).addBenchCommand,
  report: async () => (await import('./report.js')).addReportCommand,
  run: async () => (await import('./run.js')).addRunCommand,
  build: async () => (await import('./build.js')).addBuildCommand,
};

async function createProgram(): Promise<Command> {
  // A subcommand inherits these settings when `program.command` makes it.
  const program = new Command('prereg')
    .description(MANIFEST.description)
    .version(MANIFEST.version)
    .showHelpAfterError('Add --help for the usage.')
    .addHelpText(
      'after',
      examples({
        'prereg doctor': 'can this host do RDMA?',
        'prereg selftest': 'does data arrive right?',
        'prereg bench reg --plot reg.svg': 'what registering a buffer costs',
        'prereg report': 'every benchmark, on one page',
        'prereg run -n 4 program.js': 'four ranks on this host',
      }),
    )
    .addHelpText('after', '\nExit status: 0 on success, 1 on failure, 2 for a wrong command, 130 after Ctrl-C.')
    .exitOverride();
  const wanted = process.argv[2];
  for (const name of Object.hasOwn(COMMANDS, wanted) ? [wanted] : Object.keys(COMMANDS))
    (await COMMANDS[name]())(program);
  return program;
}

/** Prints a failure and returns the exit status. An error without a code is a bug, so it keeps its stack. */
function report(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : USAGE;
  if (thrown instanceof Interrupted) return thrown.status;
  if (!(thrown instanceof RdmaError)) throw thrown;
  console.error(`prereg: ${thrown.message} [${thrown.code}]`);
  return thrown.code === 'ERR_INVALID_ARGUMENT' || thrown.code === 'ERR_UNKNOWN_OPTION' ? USAGE : FAILURE;
}

// A reader such as `head` may leave early.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

try {
  await (await createProgram()).parseAsync();
} catch (thrown) {
  process.exitCode = report(thrown);
}
