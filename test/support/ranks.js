import { spawn } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT } from './process.js';

/** The command of each launcher, up to the script. Those of Slurm need `startSlurm` first. */
const LAUNCHERS = {
  prereg: (n, flags) => [process.execPath, join(ROOT, 'dist/cli/main.js'), 'run', '-n', n, ...flags],
  mpich: (n, flags) => ['mpiexec.mpich', '-n', n, ...flags, process.execPath],
  openmpi: (n, flags) => [
    process.env.PREREG_TEST_MPIRUN || 'mpirun.openmpi',
    ...['--allow-run-as-root', '--oversubscribe', '--bind-to', 'none', '-n', n, ...flags, process.execPath],
  ],
  slurm: (n, flags) => ['srun', '--mpi=pmi2', '-n', n, ...flags, process.execPath],
};

/** Ranks that fetch every card, and the first again from a callback, with no await. Then they fetch after closing. */
export const FETCH_CARDS = `
  import { serveEvents } from ${JSON.stringify(join(ROOT, 'dist/base/event-loop.js'))};
  import { findLauncher } from ${JSON.stringify(join(ROOT, 'dist/mpi/pmi/find-launcher.js'))};
  const launcher = await findLauncher();
  await launcher.publish('card ' + launcher.rank, 100_000);
  const cards = [];
  for (let peer = 0; peer < launcher.size; peer++) {
    launcher.fetchCard(peer, (card) => {
      cards.push(card);
      if (peer === 0) launcher.fetchCard(0, (again) => cards.push(again));
    });
  }
  while (cards.length <= launcher.size) serveEvents(1000);
  await launcher.barrier();
  await launcher.close();
  launcher.fetchCard(0, (error) => console.log(cards.join(), error.code));`;

/** Writes a module into a new directory, from which 'rdma-prereg' can be imported. */
export function writeScript(source) {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-ranks-'));
  chmodSync(directory, 0o777);
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/rdma-prereg'));
  writeFileSync(join(directory, 'rank.mjs'), source);
  return directory;
}

/** Like `runRanks`, but returns at once: the launcher's process, its output so far, and the promise `ended`. */
export function startRanks(n, source, options = {}) {
  const { env = {}, args = [], flags = [], input, prefix = [], timeout = 50_000, launcher = 'prereg' } = options;
  const directory = writeScript(source);
  const [command, ...words] = [
    ...prefix,
    ...LAUNCHERS[launcher](String(n), flags),
    join(directory, 'rank.mjs'),
    ...args,
  ];
  const child = spawn(command, words, {
    cwd: ROOT,
    env: { ...process.env, ...env },
    stdio: [input === undefined ? 'ignore' : 'pipe', 'pipe', 'pipe'],
  });
  // With `null`, the test writes the input itself.
  if (input !== null) child.stdin?.end(input);
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  let timedOut = false;
  // SIGTERM comes first, since other launchers leave their ranks behind when they are killed.
  const timers = ['SIGTERM', 'SIGKILL'].map((signal, i) =>
    setTimeout(
      () => {
        timedOut = true;
        child.kill(signal);
      },
      timeout + i * 5000,
    ),
  );
  const ended = new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (status, signal) => {
      if (timedOut) reject(new Error(`The job took over ${timeout} ms.\n${output.stdout}\n${output.stderr}`));
      else resolve({ status, signal, ...output });
    });
  }).finally(() => {
    for (const timer of timers) clearTimeout(timer);
    rmSync(directory, { recursive: true });
  });
  return { child, output, ended };
}

/**
 * Runs ES module source, which may import 'rdma-prereg' and 'rdma-prereg/mpi', as `n` ranks. Resolves with
 * `{ status, signal, stdout, stderr }`, and rejects with the output after `timeout` milliseconds. `launcher` is a key of
 * LAUNCHERS, `flags` are the launcher's, `args` are the script's, `input` is the job's standard input, and `prefix` is a command that wraps
 * the launcher.
 */
export function runRanks(n, source, options) {
  return startRanks(n, source, options).ended;
}
