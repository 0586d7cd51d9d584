import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ROOT } from './process.js';

export const BUILT = join(ROOT, 'build/strict-nic');

/** The `prefix` and `env` that put a job in front of a profile. `setFaults` changes its faults while it runs. */
export function underNic(profile, faults = '', env = {}) {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-faults-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  chmodSync(directory, 0o755);
  const file = join(directory, 'faults');
  const setFaults = (words) => writeFileSync(file, words);
  setFaults(faults);
  const prefix = ['bash', join(ROOT, 'test/strict-nic/run.sh'), profile];
  return { prefix, env: { ...env, STRICT_NIC_FAULTS: file }, timeout: 150_000, setFaults };
}
