// Runs the entries of suites in turn, round after round.
import { spawnSync } from 'node:child_process';
import { hasFigures } from './figures.js';
import { orderOfRound } from './plan.js';
import { entriesOf, SUITES } from './suites.js';

const ENTRY_TIMEOUT_MS = 180_000;

/** The lines of JSON that a command prints. A launcher ends its ranks when the timeout signals it. */
export function outputOf([program, ...args], { env, digest = (line) => line, timeout = ENTRY_TIMEOUT_MS } = {}) {
  const { error, status, signal, stdout } = spawnSync(program, args, {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
    timeout,
  });
  if (error !== undefined) throw error;
  const lines = stdout.split('\n');
  const isJson = (line) => line.startsWith('{');
  if (status !== 0) {
    throw new Error(
      [`ended with ${signal ?? `status ${status}`}`, ...lines.filter((l) => !isJson(l))].join('\n').trim(),
    );
  }
  if (!lines.some(isJson)) throw new Error('printed no figures');
  return lines.filter(isJson).map((line) => digest(JSON.parse(line)));
}

function runEntry(entry) {
  try {
    return outputOf(entry.command, entry);
  } catch (error) {
    return [{ failure: error.message }];
  }
}

/** An entry that gives no figures is not started again. */
export function runSuite(suite, options) {
  const records = [];
  const entries = entriesOf(suite, options);
  const withdrawn = new Set();
  const rounds = SUITES[suite].once ? 1 : options.rounds;
  for (let round = 0; round < rounds; round++) {
    console.error(`race: ${suite}, round ${round + 1} of ${rounds}`);
    for (const entry of orderOfRound(entries, round).filter((each) => !withdrawn.has(each))) {
      const output = runEntry(entry);
      if (!output.every(hasFigures)) withdrawn.add(entry);
      const who = { suite, contender: entry.contender, setting: entry.setting, round };
      records.push(...output.map((line) => ({ ...who, ...line })));
    }
  }
  return [...records, ...(SUITES[suite].failuresAmong?.(records) ?? [])];
}
