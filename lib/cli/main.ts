#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { RdmaError } from '../base/errors.js';
import { addBenchCommand } from './bench.js';
import { addBuildCommand } from './build.js';
import { addDoctorCommand } from './doctor.js';
import { addRunCommand } from './run.js';

const FAILURE = 1;
const USAGE = 2;

function createProgram(): Command {
  const { version, description }: { version: string; description: string } = createRequire(import.meta.url)(
    '../../package.json',
  );
  // A subcommand inherits these settings when `program.command` makes it.
  const program = new Command('prereg')
    .description(description)
    .version(version)
    .showHelpAfterError('Add --help for the usage.')
    .exitOverride();
  addDoctorCommand(program);
  addBenchCommand(program);
  addRunCommand(program);
  addBuildCommand(program);
  return program;
}

/** Prints a failure and returns the exit status. An error without a code is a bug, so it keeps its stack. */
function report(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : USAGE;
  if (!(thrown instanceof RdmaError)) throw thrown;
  console.error(`prereg: ${thrown.message} [${thrown.code}]`);
  return thrown.code === 'ERR_INVALID_ARGUMENT' || thrown.code === 'ERR_UNKNOWN_OPTION' ? USAGE : FAILURE;
}

// A reader such as `head` may leave early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await createProgram().parseAsync();
} catch (thrown) {
  process.exitCode = report(thrown);
}
