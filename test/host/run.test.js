import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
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
  [['-n', '2', '--transport', 'tcp', 'package.json'], 'tcp'],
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
