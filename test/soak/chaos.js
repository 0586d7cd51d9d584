// Random API calls under AddressSanitizer and UBSan. It needs `npm run build -- --dev --sanitize`.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { ROOT } from '../support/process.js';
import { runRanks } from '../support/ranks.js';
import { assertStatus, IN_GUEST, recordsIn, SHORT, sourceOf } from './common.js';

const JOBS = IN_GUEST ? (SHORT ? 1 : 3) : SHORT ? 2 : 12;
const CALLS = IN_GUEST ? (SHORT ? 400 : 1000) : 2000;

const env = {
  PREREG_ADDON_DIR: join(ROOT, 'build-dev/Release'),
  PREREG_TRANSPORT: IN_GUEST ? 'verbs' : 'shm',
  NODE_OPTIONS: '--expose-gc',
  // Node is not built with the sanitizer, whose library must be the first to load. Node frees little when it exits.
  LD_PRELOAD: execFileSync('g++', ['-print-file-name=libasan.so'], { encoding: 'utf8' }).trim(),
  ASAN_OPTIONS: 'detect_leaks=0',
};
const records = [];
for (let job = 0; job < JOBS; job++) {
  const args = [String(job), String(CALLS)];
  const result = await runRanks(2, sourceOf('chaos-rank.js'), { args, env, flags: ['--keep-going'], timeout: 120_000 });
  assertStatus(result, 0, `Job ${job} of random calls`);
  assert.doesNotMatch(result.stderr, /Sanitizer|runtime error/);
  records.push(...recordsIn(result.stdout));
}
assert.equal(records.length, 2 * JOBS);
const sum = (name) => records.reduce((total, record) => total + record[name], 0);
console.log(
  `chaos ${IN_GUEST ? 'in the guest' : 'on the host'}: ${sum('calls')} random calls in ${records.length} processes, ` +
    `and more in their workers. ${sum('refused')} got an RdmaError, and the sanitizers reported nothing.`,
);
