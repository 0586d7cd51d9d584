import { accessSync, constants, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { invalid } from '../base/arguments.js';
import { parseDuration } from '../base/duration.js';
import { RdmaError } from '../base/errors.js';
import { parseCount } from '../bench/settings.js';
import { MAX_LOCAL_RANKS } from '../mpi/pmi/launcher.js';
import { TRACE_DIRECTORY } from '../mpi/pmi/run-settings.js';
import { bindingToCores } from './binding.js';
import { examples, transportOption } from './help.js';
import { runLocalJob } from './local-job.js';
import { withTraceFile } from './trace-file.js';

interface Flags {
  ranks: string;
  transport?: string;
  keepGoing?: boolean;
  exec?: boolean;
  tagOutput?: boolean;
  bindTo?: 'core' | 'none';
  inspectRank?: string;
  statusOf?: string;
  stallTimeout?: string;
  trace?: string;
}

const MIN_STALL_MS = 1000;

/** Finds the script as Node will, so that a wrong name is one message and not one for each rank. */
function requireScript(script: string): string {
  const path = resolve(script);
  try {
    createRequire(import.meta.url).resolve(path);
    return path;
  } catch {
    throw invalid('the script', 'a file that exists', script);
  }
}

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** The same for a program, which is looked for as a shell would. */
function requireProgram(what: string, program: string): string {
  const directories = program.includes('/') ? ['.'] : (process.env.PATH ?? '/usr/bin:/bin').split(delimiter);
  if (directories.some((directory) => isProgram(resolve(directory, program)))) return program;
  throw invalid(what, 'a program on the PATH, or the path of one,', program);
}

async function run(script: string, args: string[], flags: Flags): Promise<void> {
  const { ranks, transport, inspectRank, statusOf, stallTimeout, trace } = flags;
  // `-np 4`, as mpirun takes it, reads as `-n p` and a script named 4.
  if (ranks === 'p') throw new RdmaError('ERR_UNKNOWN_OPTION', `There is no option -np. Did you mean -n ${script}?`);
  const size = parseCount('-n', ranks, 1, MAX_LOCAL_RANKS);
  const rankOf = (flag: string, text: string | undefined): number | undefined =>
    text === undefined ? undefined : parseCount(flag, text, 0, size - 1);
  const program = flags.exec ? [requireProgram('the command', script)] : [process.execPath, requireScript(script)];
  if (flags.bindTo === 'core') requireProgram('the helper of --bind-to, from util-linux,', 'taskset');
  const job = {
    size,
    command: [...program, ...args],
    prefixOf: flags.bindTo === 'core' ? bindingToCores() : undefined,
    keepGoing: flags.keepGoing,
    tagOutput: flags.tagOutput,
    inspectedRank: rankOf('--inspect-rank', inspectRank),
    statusRank: rankOf('--status-of', statusOf),
    stallMs: stallTimeout === undefined ? undefined : parseDuration('--stall-timeout', stallTimeout, MIN_STALL_MS),
  };
  const env = transport === undefined ? {} : { PREREG_TRANSPORT: transport };
  const runWith = (directory?: string): Promise<number> =>
    runLocalJob({ ...job, env: { ...env, [TRACE_DIRECTORY]: directory } });
  process.exitCode = await (trace === undefined ? runWith() : withTraceFile(trace, size, runWith));
}

export function addRunCommand(program: Command): void {
  program
    .enablePositionalOptions()
    .command('run')
    .description('run a script as several ranks on this host')
    .requiredOption('-n, --ranks <n>', 'the number of ranks')
    .addOption(transportOption('auto'))
    .option('--keep-going', 'let the other ranks go on when one fails')
    .option('--exec', 'what follows is any command, and not a script for Node')
    .option('--tag-output', "begin each line of output with its rank's number")
    .addOption(new Option('--bind-to <what>', 'keep each rank on a core of its own').choices(['core', 'none']))
    .option('--inspect-rank <rank>', 'start that rank paused, for a debugger to attach')
    .option('--status-of <rank>', 'exit with the status of that rank')
    .option('--stall-timeout <time>', 'after this long without progress, list the pending calls and end the job')
    .option('--trace <file.json>', "write a timeline of all ranks' calls, for Perfetto")
    .argument('<script>', 'the program of each rank')
    .argument('[args...]', "the script's arguments")
    .passThroughOptions()
    .addHelpText(
      'after',
      examples({
        'prereg run -n 4 heat.js --steps 100': 'what follows the script is its own',
        'prereg run -n 2 --transport verbs a.js': 'through the NIC, even on one host',
        'prereg run -n 4 --exec node --import tsx a.ts': "with Node's own flags",
        'prereg run -n 4 --stall-timeout 30s a.js': 'end a job that hangs, and say why',
      }),
    )
    .action(run);
}
