import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { coresOf } from '../../dist/cli/binding.js';
import { ROOT } from '../support/process.js';
import { runRanks, startRanks } from '../support/ranks.js';

const RANK = 'const rank = Number(process.env.PMI_RANK);';
const MEET = `import { findLauncher } from ${JSON.stringify(join(ROOT, 'dist/mpi/pmi/find-launcher.js'))};
  const launcher = await findLauncher(); await launcher.publish('', 30_000);`;
const STAY = 'setInterval(() => {}, 1000);';
const PATIENT = { timeout: 30_000 };
const linesOf = (output) => output.split('\n').slice(0, -1).sort();
const untilLines = (job, n) => expect.poll(() => linesOf(job.output.stdout).length, PATIENT).toBe(n);

/** The state letter of a process, with Z also for one that is gone. */
function stateOf(pid) {
  try {
    return /\) (\w)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'))[1];
  } catch {
    return 'Z';
  }
}

test('ranks get the arguments and the transport, and rank 0 the input', async () => {
  const source = `import { readFileSync } from 'node:fs'; ${RANK}
    console.log([rank, process.env.PREREG_TRANSPORT, readFileSync(0), ...process.argv.slice(2)].join('|'));`;
  const options = { flags: ['--transport', 'verbs'], args: ['-n', '--help', '$a b'], input: 'typed' };
  const { stdout } = await runRanks(2, source, options);
  expect(linesOf(stdout)).toEqual(['0|verbs|typed|-n|--help|$a b', '1|verbs||-n|--help|$a b']);
});

test.each([
  [['-n', '0', 'package.json'], '-n'],
  [['-n', '1025', 'package.json'], '1024'],
  [['-n', '2x', 'package.json'], '2x'],
  [['package.json'], '--ranks'],
  [['-n', '2', 'absent.js'], 'absent.js'],
  [['-n', '2', '--transport', 'udp', 'package.json'], 'udp'],
  [['-n', '2', '--exec', 'no-such-program'], 'no-such-program'],
  [['-n', '2', '--bind-to', 'socket', 'package.json'], 'socket'],
  [['-n', '2', '--status-of', '2', 'package.json'], '--status-of'],
  [['-n', '2', '--inspect-rank', 'x', 'package.json'], '--inspect-rank'],
  [['-n', '2', '--stall-timeout', '30', 'package.json'], '30s'],
  [['-n', '2', '--trace', 'app.js', 'package.json'], '.json'],
  [['-n', '2', '--trace', '/absent/a.json', 'package.json'], 'Cannot write'],
])('%j is a usage error', (args, named) => {
  const result = spawnSync(process.execPath, ['dist/cli/main.js', 'run', ...args], { cwd: ROOT, encoding: 'utf8' });
  expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining(named) });
});

test('lines stay whole, and so do last lines without a newline', async () => {
  const source = `${MEET} ${RANK}
    for (let piece = 1; piece <= 50; piece++) {
      process.stdout.write(String(rank).repeat(9000) + (piece % 10 === 0 && piece < 50 ? '\\n' : ''));
      await launcher.barrier();
    }`;
  const lines = (await runRanks(3, source)).stdout.split('\n').sort();
  const summary = lines.map((line) => `${[...new Set(line)]} ${line.length}`);
  expect(summary).toEqual([0, 1, 2].flatMap((rank) => Array(5).fill(`${rank} 90000`)));
});

test.each([
  ['a throw', "throw new Error('diverged')"],
  ['an exit', 'process.exit(0)'],
  ['an abort', `${MEET} launcher.abort(3, ''); process.exit(3)`],
  ['a computation', 'for (const end = Date.now() + 40_000; Date.now() < end; );'],
])('no line is lost or late before %s', async (_, ending) => {
  const source = `for (let i = 0; i < 5000; i++) console.log('step', i); ${ending}`;
  const job = startRanks(1, source);
  await expect.poll(() => linesOf(job.output.stdout).length, { timeout: 15_000 }).toBe(5000);
  job.child.kill('SIGTERM');
  await job.ended;
});

test('nor while a child that shares the pipe lives', async () => {
  const source = `import { spawn } from 'node:child_process'; import { once } from 'node:events';
    const code = 'process.stdout; process.send(0); process.on("message", () => {})';
    await once(spawn(process.execPath, ['-e', code], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] }), 'message');
    for (let i = 0; i < 20_000; i++) console.log('step', i);
    process.exit(0);`;
  const job = startRanks(1, source);
  job.child.stdout.pause();
  await sleep(1500);
  job.child.stdout.resume();
  expect(linesOf((await job.ended).stdout)).toHaveLength(20_000);
});

test('a CommonJS program is still loaded as one, whatever its extension', ({ onTestFinished }) => {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-test-'));
  const path = join(directory, 'order.txt');
  onTestFinished(() => rmSync(directory, { recursive: true }));
  writeFileSync(path, "Promise.resolve('promise').then(console.log); process.nextTick(console.log, 'tick');");
  const { stdout } = spawnSync(process.execPath, ['dist/cli/main.js', 'run', '-n', '1', path], { cwd: ROOT });
  expect(String(stdout)).toBe('tick\npromise\n');
});

test("a prompt and a progress bar appear before their line ends, and another rank's line stays apart", async () => {
  const source = `import { once } from 'node:events'; ${MEET} ${RANK}
    if (rank === 0) {
      process.stdout.write('Intervals? ');
      const bar = setInterval(() => process.stderr.write('\\r50%'), 20);
      await once(process.stdin, 'data');
      clearInterval(bar);
    }
    await launcher.barrier();
    if (rank === 1) console.log('one');`;
  const job = startRanks(2, source, { flags: ['--tag-output'], input: null });
  await expect.poll(() => job.output.stdout, PATIENT).toBe('[0] Intervals? ');
  await expect.poll(() => job.output.stderr, PATIENT).toMatch(/^\[0\] (\r50%)+$/);
  job.child.stdin.end('4\n');
  expect((await job.ended).stdout).toBe('[0] Intervals? \n[1] one\n');
});

test('lines stay apart where standard output and standard error are one file', () => {
  const source = `if (process.env.PMI_RANK === '0') process.stdout.write('half');
    await new Promise((resolve) => setTimeout(resolve, 1500));
    if (process.env.PMI_RANK === '1') console.error('whole');`;
  const command = [
    'dist/cli/main.js',
    'run',
    '-n',
    '2',
    '--exec',
    process.execPath,
    '--input-type=module',
    '-e',
    source,
  ];
  const { stdout } = spawnSync('sh', ['-c', '"$@" 2>&1', 'sh', process.execPath, ...command], { cwd: ROOT });
  expect(String(stdout).trim().split('\n').sort()).toEqual(['half', 'whole']);
});

test('--tag-output begins every line with its rank', async () => {
  const { stdout, stderr } = await runRanks(2, `console.log('a\\n\\né $&'); console.error('b');`, {
    flags: ['--tag-output'],
  });
  expect(linesOf(stdout)).toEqual(['[0] ', '[0] a', '[0] é $&', '[1] ', '[1] a', '[1] é $&']);
  expect(linesOf(stderr)).toEqual(['[0] b', '[1] b']);
});

test("--exec runs any command, whose Node joins the job and keeps the user's NODE_OPTIONS", async () => {
  const source = `${MEET} console.log(launcher.size, typeof gc, process.env.NODE_OPTIONS);`;
  const flags = ['--exec', 'sh', '-c', 'exec node --expose-gc "$0"'];
  const { stdout } = await runRanks(2, source, { flags, env: { NODE_OPTIONS: '--no-warnings' } });
  expect(stdout).toBe('2 function --no-warnings\n'.repeat(2));
});

test('--bind-to core gives the ranks the cores in turn', async () => {
  const allowedIn = (status) => /Cpus_allowed_list:\s*(\S+)/.exec(status)[1];
  const source = `import { readFileSync } from 'node:fs';
    console.log(process.env.PMI_RANK, (${allowedIn})(readFileSync('/proc/self/status', 'utf8')));`;
  const lines = linesOf((await runRanks(2, source, { flags: ['--bind-to', 'core'] })).stdout);
  const siblingsOf = (cpu) => readFileSync(`/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`, 'utf8');
  const cores = coresOf(allowedIn(readFileSync('/proc/self/status', 'utf8')), siblingsOf);
  expect(lines.map((line) => coresOf(line.slice(2), siblingsOf))).toEqual([[cores[0]], [cores[1 % cores.length]]]);
  expect(coresOf('0-2,4-5', (cpu) => String(cpu % 4))).toEqual([[0, 4], [1, 5], [2]]);
});

test('--inspect-rank holds that rank alone for a debugger', async () => {
  const job = startRanks(2, `${RANK} console.log(rank);`, {
    flags: ['--inspect-rank', '1', '--tag-output'],
    env: { NODE_OPTIONS: '--inspect-port=0' },
  });
  await expect.poll(() => job.output.stderr, PATIENT).toMatch(/^\[1\] Debugger listening on ws:..127.0.0.1/);
  await untilLines(job, 1);
  await sleep(300);
  job.child.kill('SIGTERM');
  expect((await job.ended).stdout).toBe('[0] 0\n');
});

test.each([
  [['--keep-going', '--status-of', '0'], 0],
  [['--keep-going', '--status-of', '2'], 9],
  [['--status-of', '0'], 5],
])('with %j, a job whose rank 1 fails first has status %i', async (flags, status) => {
  const source = `${MEET} ${RANK}
    if (rank === 1) process.exit(5);
    await launcher.barrier();
    await new Promise((resolve) => setTimeout(resolve, 500));
    process.exitCode = rank === 2 ? 9 : 0;`;
  expect(await runRanks(3, source, { flags })).toMatchObject({
    status,
    stderr: 'prereg: rank 1 ended with status 5.\n',
  });
});

test('a slow reader holds back a line without end, and loses none of it', async () => {
  const source = `process.stderr.write('start\\n');
    process.stdout.write('x'.repeat(2 ** 24), () => process.stderr.write('written\\n'));`;
  const job = startRanks(1, source);
  job.child.stdout.pause();
  await expect.poll(() => job.output.stderr, PATIENT).toContain('start');
  await sleep(500);
  expect(job.output.stderr).toBe('start\n');
  job.child.stdout.resume();
  expect((await job.ended).stdout.length).toBe(2 ** 24);
});

test('a reader that leaves closes the pipes of the ranks', async () => {
  const job = startRanks(2, `process.stdout.on('error', () => process.exit(0)); setInterval(console.log, 1, 'y');`);
  job.child.stdout.destroy();
  expect((await job.ended).status).toBe(0);
});

test.each([
  ['process.exit(3)', 3, 'ended with status 3'],
  ["process.kill(process.pid, 'SIGKILL')", 137, 'was ended by SIGKILL'],
])('%s ends the job, even a rank that ignores SIGTERM', async (failure, status, what) => {
  const source = `process.on('SIGTERM', () => {}); ${MEET} ${RANK} ${STAY}
    await launcher.barrier();
    if (rank === 1) { console.error('why'); ${failure}; }`;
  expect(await runRanks(2, source)).toMatchObject({ status, stderr: `why\nprereg: rank 1 ${what}.\n` });
});

test('a rank that ends without init fails the others at once', async () => {
  const { status, stderr } = await runRanks(2, `${RANK} if (rank === 1) process.exit(0); ${MEET}`);
  expect(status).toBe(1);
  expect(stderr).toContain('rank 1 ended without calling init');
});

test('a rank that writes nonsense to the socket is named', async () => {
  const { status, stderr } = await runRanks(1, `(await import('node:fs')).writeSync(3, 'hello\\n');`);
  expect(status).toBe(1);
  expect(stderr).toMatch(/rank 0 broke the PMI-1 protocol.*hello/);
});

test('with --keep-going the others finish, and barriers skip the dead', async () => {
  const source = `${MEET} ${RANK}
    if (rank === 0) process.exit(5);
    await launcher.barrier();
    await new Promise((resolve) => setTimeout(resolve, 300));
    await launcher.barrier();
    console.log('done');`;
  expect(await runRanks(3, source, { flags: ['--keep-going'] })).toMatchObject({ status: 5, stdout: 'done\ndone\n' });
});

test.each(['SIGINT', 'SIGTERM', 'SIGUSR1'])('%s is passed on', async (signal) => {
  const source = `process.on('${signal}', () => { console.log('got'); process.exit(0); }); console.log('up'); ${STAY}`;
  const job = startRanks(2, source);
  await untilLines(job, 2);
  job.child.kill(signal);
  expect(await job.ended).toMatchObject({ status: 0, stdout: 'up\nup\ngot\ngot\n' });
});

test('Ctrl-Z stops the ranks, and a second Ctrl-C kills them', async () => {
  const job = startRanks(1, `process.on('SIGINT', () => console.log('no')); console.log(process.pid); ${STAY}`);
  await untilLines(job, 1);
  const pids = [Number(job.output.stdout), job.child.pid];
  job.child.kill('SIGTSTP');
  await expect.poll(() => pids.map(stateOf), PATIENT).toEqual(['T', 'T']);
  job.child.kill('SIGCONT');
  job.child.kill('SIGINT');
  await untilLines(job, 2);
  job.child.kill('SIGINT');
  expect((await job.ended).status).toBe(137);
});

test.each([
  ['is killed', 'for (const end = Date.now() + 45_000; Date.now() < end; );', true],
  ['ends', 'child.unref();', false],
])('no rank or child of one is left when the command %s', async (_how, rest, kill) => {
  const source = `import { spawn } from 'node:child_process';
    const child = spawn('sleep', ['45'], { stdio: 'inherit' });
    console.log(process.pid + '\\n' + child.pid); ${rest}`;
  const job = startRanks(2, source, { timeout: 30_000 });
  await untilLines(job, 4);
  if (kill) job.child.kill('SIGKILL');
  const pids = linesOf((await job.ended).stdout);
  await expect.poll(() => pids.map(stateOf).join(''), { timeout: 10_000 }).toBe('ZZZZ');
});
