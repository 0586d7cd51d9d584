import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { invalid } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import { parseCount } from '../bench/settings.js';
import { MAX_LOCAL_RANKS } from '../mpi/pmi/launcher.js';
import { examples, transportOption } from './help.js';
import { runLocalJob } from './local-job.js';

interface Flags {
  ranks: string;
  transport?: string;
  keepGoing?: boolean;
}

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

async function run(script: string, args: string[], { ranks, transport, keepGoing }: Flags): Promise<void> {
  // `-np 4`, as mpirun takes it, reads as `-n p` and a script named 4.
  if (ranks === 'p') throw new RdmaError('ERR_UNKNOWN_OPTION', `There is no option -np. Did you mean -n ${script}?`);
  process.exitCode = await runLocalJob({
    size: parseCount('-n', ranks, 1, MAX_LOCAL_RANKS),
    command: [process.execPath, requireScript(script), ...args],
    env: transport === undefined ? {} : { PREREG_TRANSPORT: transport },
    keepGoing,
  });
}

export function addRunCommand(program: Command): void {
  program
    .enablePositionalOptions()
    .command('run')
    .description('run a script as several ranks on this host')
    .requiredOption('-n, --ranks <n>', 'the number of ranks')
    .addOption(transportOption('auto'))
    .option('--keep-going', 'let the other ranks go on when one fails')
    .argument('<script>', 'the program of each rank')
    .argument('[args...]', "the script's arguments")
    .passThroughOptions()
    .addHelpText(
      'after',
      examples({
        'prereg run -n 4 heat.js --steps 100': 'what follows the script is its own',
        'prereg run -n 2 --transport verbs a.js': 'through the NIC, even on one host',
      }),
    )
    .action(run);
}
