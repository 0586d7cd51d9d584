import { execFile } from 'node:child_process';
import { release } from 'node:os';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { offloadedSampler } from '../../dist/bench/reg/samplers.js';
import { unmapSampler } from '../../dist/bench/unmap.js';
import { diagnose } from '../../dist/cli/doctor-checks.js';
import { gatherFacts } from '../../dist/cli/doctor-facts.js';
import { openDevice } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { DEVICE } from '../support/verbs.js';

const cwd = fileURLToPath(new URL('../..', import.meta.url));
const TIMEOUT_MS = 120_000;
const run = (program, ...args) => promisify(execFile)(program, args, { cwd, timeout: TIMEOUT_MS });
const PREREG = [process.execPath, 'dist/cli/main.js'];
const BENCH = [...PREREG, 'bench', 'reg'];

// A failed access() marks each end of a section in the trace.
const TRACED = `
  import { existsSync } from 'node:fs';
  import { createPool, openDevice } from 'rdma-prereg';

  const device = openDevice();
  const pool = createPool({ device, size: '2MiB' });
  const mappings = Array.from({ length: 100 }, () => pool.map(4096));
  const views = mappings.map(() => pool.alloc(4096).subarray(64));
  const ordinary = mappings.map(() => new Uint8Array(4096));
  const results = [];
  function section(name, items, register) {
    gc();
    existsSync('/begin-' + name);
    for (const item of items) results.push(register(item));
    existsSync('/end-' + name);
  }
  section('address', mappings, ({ address, length }) => pool.register(address, length));
  section('view', views, (view) => pool.register(view));
  section('ordinary', ordinary, (array) => device.registerMemory(array));
  console.log(results.filter(({ lkey }) => lkey > 0).length);
  device.close();
`;

test('registering pool memory makes no system call, and registerMemory makes one each', {
  timeout: TIMEOUT_MS,
}, async () => {
  // The engine's compilers and collector make calls of their own, at times of their choosing.
  const quietEngine = ['--no-opt', '--no-sparkplug', '--single-threaded', '--expose-gc'];
  const { stdout, stderr } = await run('strace', process.execPath, ...quietEngine, '--input-type=module', '-e', TRACED);
  const lines = stderr.split('\n');
  const markOf = (name) => {
    const index = lines.findIndex((line) => /^f?access/.test(line) && line.includes(`"/${name}"`));
    expect(index, name).toBeGreaterThan(0);
    return index;
  };
  const callsIn = (name) => lines.slice(markOf(`begin-${name}`) + 1, markOf(`end-${name}`));

  expect(stdout).toBe('300\n');
  expect(callsIn('address')).toEqual([]);
  expect(callsIn('view')).toEqual([]);
  expect(callsIn('ordinary').filter((line) => /^(ioctl|write)\(/.test(line)).length).toBeGreaterThanOrEqual(100);
});

test.each([
  [
    'reg',
    ['linux', 'linux-touched', 'offloaded', 'preregistered', 'preregistered-view', 'preregistered-lwk'],
    'paid off',
  ],
  ['unmap', ['eager', 'lazy', 'eager-cycle', 'lazy-cycle'], 'touched every page'],
])('bench %s --json prints the fixed shape', async (benchmark, variants, note) => {
  const flags = ['--json', '--sizes', '4KiB,1MiB', '--iterations', '2'];
  const { stdout, stderr } = await run(...PREREG, 'bench', benchmark, ...flags);
  const time = expect.toSatisfy((ns) => Number.isFinite(ns) && ns > 0);
  expect(JSON.parse(stdout)).toEqual({
    benchmark,
    environment: { ...DEVICE, kernel: release(), node: process.version },
    rows: [4096, 2 ** 20].flatMap((bytes) =>
      variants.map((variant) => ({ variant, bytes, p50Ns: time, p99Ns: time, iterations: 2 })),
    ),
  });
  expect(stderr).toContain(note);
});

test.each([
  ['offloaded', { registration: 'offloaded', unmap: 'eager' }, (lwk) => offloadedSampler(lwk, 2 ** 19)],
  ['eager', { unmap: 'eager' }, (lwk) => unmapSampler(lwk, 2 ** 19, { unmap: 'eager', cycle: false })],
  ['lazy', { unmap: 'lazy' }, (lwk) => unmapSampler(lwk, 2 ** 19, { unmap: 'lazy', cycle: false })],
])('in each %s batch the proxy faults in every page, and nothing is left over', async (_, options, prepare) => {
  const device = openDevice();
  try {
    const lwk = await bootLwk({ device, size: '2MiB', ...options });
    const sample = await prepare(lwk);
    const before = lwk.stats().pseudoFaults;
    await sample();
    await sample();
    expect(lwk.stats()).toMatchObject({ pseudoFaults: before + 2 * 256, pendingUnmaps: 0, allocations: 0 });
  } finally {
    device.close();
  }
});

test('the doctor finds the module and its caps', () => {
  const checks = diagnose(gatherFacts()).checks.slice(-3);
  expect(checks).toMatchObject(['module', 'module-caps', 'map-count'].map((name) => ({ name, status: 'ok' })));
});

test('without /dev/prereg, the benchmarks say what they left out, and the doctor only warns', async () => {
  // A /dev of this command's own, with the RDMA devices alone.
  const script = `
    set -e
    dev=$(mktemp -d)
    mount -t tmpfs none "$dev"
    cp -a /dev/infiniband /dev/null /dev/urandom "$dev"
    mount --bind "$dev" /dev
    "$@" bench reg --sizes 4KiB --iterations 1 --variants linux,offloaded,preregistered-lwk
    "$@" doctor`;
  const { stdout } = await run('unshare', '--mount', 'sh', '-c', script, 'sh', ...PREREG);
  expect(stdout).toMatch(/^size +linux\n4 KiB /m);
  expect(stdout).toMatch(/^Left out offloaded and preregistered-lwk at 4 KiB: .*modprobe prereg/m);
  expect(stdout).toMatch(/^warn +module .*ENOENT/m);
});

test('under a memlock of 8 MiB, bench reg says what it left out and why', async () => {
  const limited = ['--memlock=8388608', 'setpriv', '--bounding-set=-ipc_lock'];
  const flags = ['--sizes', '4KiB,16MiB', '--iterations', '1', '--variants', 'linux,preregistered'];
  const { stdout } = await run('prlimit', ...limited, ...BENCH, ...flags);
  expect(stdout).toMatch(/^4 KiB .*×$/m);
  expect(stdout).toMatch(/^Left out linux at 16 MiB: .*8 MiB/m);
  expect(stdout).toMatch(/^Left out preregistered at 16 MiB: .*8 MiB/m);
});

test('the first example moves its bytes through the pool', async () => {
  const { stdout } = await run(process.execPath, 'examples/first-transfer.js');
  expect(stdout).toMatch(/^Wrote 524288 bytes .* arrived\.\n524288 bytes left the pool/);
});
