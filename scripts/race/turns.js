// Runs jobs side by side, with all but one of them stopped. A machine's speed can change from one second to the next,
// and this way such spells reach the same heats of each.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

/** Long beside one sample, since the few that a stop cuts must not move the median. */
const TURN_MS = 100;

function signalTree(pid, signal) {
  try {
    process.kill(pid, signal);
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'latin1').match(/\d+/g) ?? [];
    for (const child of children) signalTree(Number(child), signal);
  } catch (error) {
    if (error.code !== 'ESRCH' && error.code !== 'ENOENT') throw error;
  }
}

/** Resolves with the lines of JSON that each command prints. */
export async function outputsInTurns(commands) {
  const jobs = commands.map(([program, ...args]) => promisify(execFile)(program, args));
  const outputs = Promise.allSettled(jobs);
  const running = () => jobs.map(({ child }) => child).filter((child) => (child.exitCode ?? child.signalCode) === null);
  for (let turn = 0; running().length > 0; turn++) {
    const children = running();
    for (const { pid } of children) signalTree(pid, 'SIGSTOP');
    signalTree(children[turn % children.length].pid, 'SIGCONT');
    await sleep(TURN_MS);
  }
  return (await outputs).map(({ value, reason }) => {
    if (value === undefined) throw reason;
    return value.stdout.match(/^\{.*/gm).map((line) => JSON.parse(line));
  });
}
