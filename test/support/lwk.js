import { execFileSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { openDevice } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { connectedPair, PRELUDE } from './verbs.js';

export const PAGE = 4096;

/** As `PRELUDE`, with `bootLwk`. */
export const LWK_PRELUDE = `${PRELUDE}
  import { bootLwk } from ${JSON.stringify(new URL('../../dist/lwk/index.js', import.meta.url))};
`;

/** A device, an LWK that peers may write, a connected pair, and a directory. They go when the test ends. */
export async function bootRig(options) {
  const device = openDevice();
  const directory = mkdtempSync('/dev/shm/lwk-');
  const lwk = await bootLwk({ device, size: '1MiB', remoteAccess: 'read-write', ...options });
  onTestFinished(async () => {
    device.close();
    await lwk.close();
    rmSync(directory, { recursive: true });
  });
  return { device, lwk, directory, path: join(directory, 'file'), ...connectedPair(device) };
}

/** A FIFO that the proxy has open as `fd`, and we as `ours`. */
export async function openFifo({ lwk, directory }) {
  const path = join(directory, 'fifo');
  execFileSync('mkfifo', [path]);
  const ours = openSync(path, 'r+');
  onTestFinished(() => closeSync(ours));
  return { ours, fd: await lwk.open(path, 'r+') };
}

/** A zombie has ended. */
export function isRunning(pid) {
  try {
    return !/^State:\s*Z/m.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  } catch {
    return false;
  }
}

export async function until(condition) {
  for (let tries = 0; tries < 500 && !(await condition()); tries++) await delay(20);
  expect(await condition()).toBe(true);
}
