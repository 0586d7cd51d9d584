// The benchmarks as a user runs them. With no device, the three that have ranks run over shared memory.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import {
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../support/process.js';

const MAIN = join(ROOT, 'dist/cli/main.js');
const QUICK = ['--sizes', '8,256KiB', '--iterations', '1'];
const LONG = ['--iterations', '1000'];
const LAUNCHED = ['run', '-n', '2', MAIN];
const SHM = { PREREG_TRANSPORT: 'shm' };

function newDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-bench-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

/** `mark` is in the environment of the command and of all that it starts. */
function start(args, { cwd = newDirectory(), env = {}, program = [process.execPath, MAIN] } = {}) {
  const mark = randomUUID();
  const options = { cwd, env: { ...process.env, ...env, TEST_MARK: mark }, timeout: 50_000 };
  const child = spawn(program[0], [...program.slice(1), ...args], options);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  const read = (name) => readFileSync(join(cwd, name), 'utf8');
  return {
    child,
    mark,
    ended: once(child, 'close').then(([status]) => ({ status, ...output, files: readdirSync(cwd), read })),
  };
}

const prereg = (args, options) => start(args, options).ended;

function processesWith(mark) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/environ`, 'latin1').includes(mark);
    } catch {
      return false;
    }
  });
}

test.each([
  ['latency', 'auto', [], ['pool', 'ordinary']],
  ['bandwidth', 'shm', LAUNCHED, ['pool', 'ordinary']],
  ['allreduce', 'auto', [], ['preregistered', 'ordinary']],
])('bench %s over %s needs no device, and prints and draws its rows', async (name, transport, launcher, variants) => {
  const args = [...launcher, 'bench', name, ...QUICK, '--transport', transport, '--json', '--plot', '$(a) b.svg'];
  const { status, stdout, stderr, files, read } = await prereg(args, { env: { PREREG_DEVICE: 'absent0' } });
  expect({ status, files }).toEqual({ status: 0, files: ['$(a) b.svg'] });
  expect(JSON.parse(stdout)).toMatchObject({
    environment: { device: null },
    rows: [8, 2 ** 18].flatMap((bytes) => variants.map((variant) => ({ variant, bytes }))),
  });
  expect(stderr).toContain('2 ranks over shm, on one host');
  expect(stderr).not.toMatch(/(?!\n)\p{Cc}/u);
  expect(read(files[0])).toContain('>256 KiB<');
});

test('allreduce opens with the verdict on the pool, in the text and in the plot', async () => {
  const args = ['bench', 'allreduce', '--sizes', '8', '--iterations', '6', '--plot', 'a.svg'];
  const { stdout, read } = await prereg(args, { env: SHM });
  const opening = 'In an allreduce by 2 ranks over shm, ';
  expect(stdout).toMatch(new RegExp(`^${opening}.*the pool wins against ordinary arrays`));
  expect(stdout).toMatch(/^preregistered vs ordinary +8 B +\S+% +\S+% to \S+% +(wins|loses|includes zero)$/m);
  expect(read('a.svg')).toContain(opening);
});

test('allreduce insists on a device that the user has named, and says so once', async () => {
  const { status, stderr } = await prereg(['bench', 'allreduce', ...QUICK], { env: { PREREG_DEVICE: 'absent0' } });
  expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringMatching(/^prereg: .*\[ERR_NO_DEVICE\]\n$/) });
});

test.each([
  [['bench', 'reg', '--plot', 'missing/a.svg'], 'no such file or directory'],
  [['bench', 'reg', '--plot', 'directory.svg'], 'not a regular file'],
  [['bench', 'reg', '--plot', '--json'], 'ends in .svg'],
  [['report', 'missing/a.html'], 'no such file or directory'],
  [[...LAUNCHED, 'bench', 'latency', '--plot', 'missing/a.svg'], 'no such file or directory'],
])('%j is refused before anything is measured', async (args, reason) => {
  const cwd = newDirectory();
  mkdirSync(join(cwd, 'directory.svg'));
  const { status, stderr, files } = await prereg(args, { cwd });
  expect({ status, files }).toEqual({ status: 2, files: ['directory.svg'] });
  expect(stderr).toContain(reason);
  expect(stderr).not.toContain('rounds');
});

test.each([
  ['SIGINT', 130, ['bench', 'latency', '--plot', 'old.svg']],
  ['SIGINT', 130, ['bench', 'bandwidth', '--plot', 'new.svg']],
  ['SIGINT', 130, ['bench', 'allreduce', '--ranks', '3']],
  ['SIGINT', 130, ['report']],
  ['SIGTERM', 143, ['bench', 'latency']],
])('%s gives status %i to %j, and leaves nothing behind', async (signal, expected, args) => {
  const cwd = newDirectory();
  writeFileSync(join(cwd, 'old.svg'), 'old');
  const { child, mark, ended } = start([...args, ...LONG], { cwd, env: SHM });
  await new Promise((resolve) => child.stderr.on('data', (text) => text.includes('rounds') && resolve()));
  expect(processesWith(mark).length).toBeGreaterThan(1);
  child.kill(signal);
  const { status, stdout, stderr, files, read } = await ended;
  expect({ status, stdout, files, old: read('old.svg') }).toEqual({
    status: expected,
    stdout: '',
    files: ['old.svg'],
    old: 'old',
  });
  expect(stderr).toMatch(/rounds done\n$/);
  expect(processesWith(mark)).toEqual([]);
});

test('on a terminal, progress is one line that is rewritten and then cleared', async () => {
  const env = { ...SHM, TERM: 'xterm', SHELL: '/bin/sh', NODE: process.execPath, MAIN };
  const command = '"$NODE" "$MAIN" bench latency --sizes 8 --iterations 1 >table';
  const { stdout } = await prereg(['-qec', command, '/dev/null'], { env, program: ['script'] });
  expect(stdout.split('\r\x1b[K')).toEqual([
    '',
    ...[0, 1, 2, 3].map((done) => `bench latency: ${done} of 3 rounds done`),
    '',
  ]);
});

test.each([
  ['alone', []],
  ['under a launcher', LAUNCHED],
])('report, %s, writes through a link and says why a part did not run', async (_, launcher) => {
  const cwd = newDirectory();
  writeFileSync(join(cwd, 'target'), '');
  symlinkSync('target', join(cwd, 'prereg-report.html'));
  const env = { ...SHM, PREREG_DEVICE: 'absent0' };
  const { status, stdout, read } = await prereg([...launcher, 'report', '--sizes', '8', '--iterations', '1'], {
    cwd,
    env,
  });
  expect({ status, stdout }).toEqual({ status: 0, stdout: 'Wrote prereg-report.html, with 3 of 5 benchmarks.\n' });
  expect(lstatSync(join(cwd, 'prereg-report.html')).isSymbolicLink()).toBe(true);
  expect(read('target').match(/This did not run\..*ERR_NO_DEVICE/g)).toHaveLength(2);
  expect(read('target')).toContain('<dt>collectives</dt><dd>ok: ');
});

test('d3 is loaded only for a picture', async () => {
  const loadsD3 = async (...flags) => {
    const args = ['bench', 'latency', '--sizes', '8', '--iterations', '1', ...flags];
    return (await prereg(args, { env: { ...SHM, NODE_DEBUG: 'esm' } })).stderr.includes('d3-scale');
  };
  expect([await loadsD3(), await loadsD3('--plot', 'a.svg')]).toEqual([false, true]);
});
