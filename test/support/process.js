import { spawn } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** A prefix that runs a command as most users must. It may still read the checkout, wherever that is. */
export function asOrdinaryUser({ descriptors = 1024, memlock = 8 * 2 ** 20 } = {}) {
  const limits = ['prlimit', `--nofile=${descriptors}`, `--memlock=${memlock}`];
  if (process.getuid() !== 0) return limits;
  const mayRead = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'];
  return [...limits, 'setpriv', '--reuid=65534', '--regid=65534', '--clear-groups', ...mayRead];
}

/**
 * Runs ES module source, which may import 'rdma-prereg', in a child Node. `prefix` is a command that wraps it, such as
 * `['prlimit', '--memlock=65536']`. A child that outlives `timeout` milliseconds ends with the signal SIGKILL.
 */
export function runScript(source, { env = {}, nodeArgs = [], prefix = [], timeout = 50_000 } = {}) {
  const [command, ...args] = [...prefix, process.execPath, ...nodeArgs, '--input-type=module', '--eval', source];
  const child = spawn(command, args, {
    cwd: ROOT,
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
    // A group of its own, so that the timeout also reaches what a prefix has started.
    detached: true,
  });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  const timer = setTimeout(() => process.kill(-child.pid, 'SIGKILL'), timeout);
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (status, signal) => resolve({ status, signal, ...output }));
  }).finally(() => clearTimeout(timer));
}

/** Collects garbage and lets finalizers run. Node runs them from the event loop, and they may release more. */
export async function collectGarbage() {
  for (let round = 0; round < 3; round++) {
    await nextTurn();
    globalThis.gc();
  }
  await nextTurn();
}
