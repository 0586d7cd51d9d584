// What the parts of the soak share.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { seededRandom } from '../support/simulation.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const SEED = Number(process.env.SOAK_SEED || 1);
export const SHORT = process.env.SOAK_SHORT === '1';
export const IN_GUEST = process.env.GUEST_INDEX !== undefined;
/** How soon a death or a cut wire must show. */
export const ERRORS_WITHIN_MS = 10_000;

/** `random(n)` is below n. Equal streams give equal numbers in every process. */
export function randomStream(stream) {
  const random = seededRandom(SEED * 1_000_003 + stream);
  random.pick = (items) => items[random(items.length)];
  /** Each power of two is as likely as the next. */
  random.size = (most) => 1 + random(Math.min(most, 2 ** (1 + random(Math.ceil(Math.log2(most))))));
  return random;
}

export const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;
export const mebibytes = (bytes) => `${(bytes / MiB).toFixed(1)} MiB`;

/** The source of a module that runs one of this directory's. */
export const sourceOf = (file) => `await import(${JSON.stringify(new URL(file, import.meta.url).href)});`;

export function statusBytes(field) {
  return KiB * Number(new RegExp(`^${field}:\\s*(\\d+) kB`, 'm').exec(readFileSync('/proc/self/status', 'latin1'))[1]);
}

/** What each open descriptor leads to. */
export function descriptors() {
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      return [readlinkSync(`/proc/self/fd/${fd}`)];
    } catch {
      return []; // the listing's own
    }
  });
}

export function mappings() {
  return readFileSync('/proc/self/maps', 'latin1').trimEnd().split('\n');
}

/** Waits for all, so that nothing is left in flight, and then throws the worst failure. */
export async function all(promises) {
  const results = await Promise.allSettled(promises);
  const errors = results.filter(({ status }) => status === 'rejected').map(({ reason }) => reason);
  if (errors.length > 0) throw errors.find(({ code }) => code !== 'ERR_RANK_FAILED') ?? errors[0];
  return results.map(({ value }) => value);
}

/** Calls `work(index)` for each index below `count`, `atOnce` at a time. */
export async function inParallel(count, atOnce, work) {
  let next = 0;
  const lane = async () => {
    while (next < count) await work(next++);
  };
  await all(Array.from({ length: atOnce }, lane));
}

/** The lines of a job's output that are JSON objects. */
export function recordsIn(stdout) {
  return (stdout.match(/^\{.*\}(?=\n)/gm) ?? []).map((line) => JSON.parse(line));
}

export function assertStatus({ status, stdout, stderr }, expected, what) {
  assert.equal(status, expected, `${what} (SOAK_SEED=${SEED}) ended with status ${status}:\n${stdout}${stderr}`);
}
