// Jobs with no PMI, and what keeps strangers out of them.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { recogniseStart } from '../../dist/mpi/pmi/find-launcher.js';
import { MAX_STRANGERS } from '../../dist/tcp/handshake.js';
import {
  argsFor,
  makeHosts,
  outputsOf,
  PORT,
  PRELUDE,
  rendezvousOf,
  startJob,
  startOn,
  v4Of,
} from '../support/hosts.js';

describe('the environment', () => {
  const startIn = (env) => recogniseStart({ PREREG_RENDEZVOUS: 'node0:7070', PREREG_TOKEN: 's', ...env }, () => true);

  test.each([
    ['our own variables, before any others', { PREREG_RANK: '2', PREREG_SIZE: '4', RANK: '0', WORLD_SIZE: '9' }],
    [
      'torchrun, also under srun',
      { RANK: '2', WORLD_SIZE: '4', TORCHELASTIC_RUN_ID: 'x', SLURM_PROCID: '0', SLURM_NTASKS: '1' },
    ],
    ['a plain srun', { SLURM_PROCID: '2', SLURM_STEP_NUM_TASKS: '4', SLURM_NTASKS: '8' }],
    ['an indexed job of Kubernetes', { JOB_COMPLETION_INDEX: '2', PREREG_SIZE: '4' }],
    ['a launcher that has PMI too', { PMI_FD: '3', PMI_RANK: '2', PMI_SIZE: '4' }],
  ])('gives the rank and the size: %s', (_, env) => {
    expect(startIn(env)).toMatchObject({
      protocol: 'rendezvous',
      host: 'node0',
      port: 7070,
      token: 's',
      rank: 2,
      size: 4,
    });
  });

  test.each([
    [{ PREREG_TOKEN: '' }, /PREREG_TOKEN is not/],
    [{ PREREG_RANK: '' }, /Set PREREG_RANK/],
    [{ PREREG_SIZE: '' }, /Set PREREG_SIZE/],
    [{ PREREG_RANK: '4' }, /PREREG_RANK .* from 0 to 3/],
    [{ PREREG_SIZE: '4097' }, /PREREG_SIZE .* from 1 to 4096/],
    ...['node0', 'node0:0', 'node0:65536', '::1:80', '[node0]:80', 'a b:80'].map((text) => [
      { PREREG_RENDEZVOUS: text },
      /not a host and a port/,
    ]),
    [{ PREREG_RENDEZVOUS: '' }, /one of 4 tasks.* PREREG_RENDEZVOUS/],
  ])('is refused with the remedy: %j', (env, message) => {
    const refusal = expect.objectContaining({ code: 'ERR_LAUNCHER', message: expect.stringMatching(message) });
    expect(() => startIn({ PREREG_RANK: '1', PREREG_SIZE: '4', ...env })).toThrow(refusal);
  });
});

const SUM = `${PRELUDE}
  console.log('started');
  try {
    const stop = new AbortController();
    process.on('SIGUSR2', () => stop.abort());
    const world = await init({ timeoutMs: Number(process.env.TIMEOUT ?? 50_000), signal: stop.signal });
    const sum = Int32Array.of(world.rank + 1);
    await world.allreduce(sum);
    console.log(sum[0]);
  } catch ({ code, rank, message }) {
    console.log(code, rank, message);
  }`;

/** Gives a function that starts one rank of a job of `size`, each on a host of its own, and resolves once it runs. */
async function starterOf(size, onTestFinished, source = SUM) {
  const hosts = await makeHosts(size, onTestFinished);
  const args = argsFor(source, onTestFinished);
  const start = async (rank, env, limits) => {
    const started = startOn(hosts[rank], args, { ...rendezvousOf(rank, size), ...env }, onTestFinished, limits);
    await started.printed('started');
    return started;
  };
  return Object.assign(start, { hosts });
}

const lastLines = async (ranks) => (await outputsOf(ranks)).map((text) => text.split('\n').at(-1));

test.concurrent('ranks meet in any order, and one that is killed before then may come again', async ({
  onTestFinished,
}) => {
  const start = await starterOf(4, onTestFinished);
  const [third, firstRoot, firstTry] = [await start(3), await start(0), await start(1)];
  await sleep(1000);
  for (const { child } of [firstTry, firstRoot]) await sleep(300, child.kill('SIGKILL'));
  expect(await lastLines([third, await start(1), await start(2), await start(0)])).toEqual(['10', '10', '10', '10']);
});

test.concurrent('a process with the wrong token, size or rank is told so, and the job goes on', async ({
  onTestFinished,
}) => {
  const starter = await starterOf(3, onTestFinished);
  const start = (rank, env) => starter(rank, { PREREG_FAILURE_TIMEOUT: '3s', ...env });
  const job = [await start(0)];
  const wrong = [await start(2, { PREREG_TOKEN: 'a guess' }), await start(2, { PREREG_SIZE: '4' })];
  const [token, size] = await lastLines(wrong);
  expect(token).toMatch(/^ERR_LAUNCHER .* has another PREREG_TOKEN/);
  expect(size).toMatch(/^ERR_LAUNCHER .* does not have a job of 4 ranks/);
  const twins = [await start(1), await start(1)];
  const loser = await Promise.race(twins.map((twin) => twin.ended.then(() => twin)));
  expect(loser.output.stdout).toMatch(/ERR_LAUNCHER .* has met another rank 1 already/);
  expect((await lastLines([await start(0, { TIMEOUT: '1' })]))[0]).toMatch(
    /^ERR_LAUNCHER .* cannot listen at port 7070/,
  );
  job.push(
    twins.find((twin) => twin !== loser),
    await start(2),
  );
  expect(await lastLines(job)).toEqual(['6', '6', '6']);
});

test.concurrent('a wait that runs out names who is missing, or where rank 0 was looked for', async ({
  onTestFinished,
}) => {
  const start = await starterOf(4, onTestFinished);
  const [alone] = await lastLines([await start(1, { TIMEOUT: '2000' })]);
  expect(alone).toMatch(
    /^ERR_TIMEOUT 0 After 2000 ms, rank 0 had not answered .* 10.77.0.1:7070 \(connection refused\)/,
  );
  const [root, patient, hasty] = [await start(0), await start(1), await start(2)];
  await sleep(3000);
  hasty.child.kill('SIGUSR2');
  expect(await lastLines([hasty])).toEqual(['ERR_ABORTED 3 init was aborted while rank 3 of 4 had not called init.']);
  await sleep(1000);
  root.child.kill('SIGUSR2');
  for (const line of await lastLines([root, patient])) expect(line).toMatch(/^ERR_\w+ 2 .* ranks 2, 3 of 4 had not/);
});

test.concurrent('abort ends every rank with its status, and a child of a rank is a world of one', async ({
  onTestFinished,
}) => {
  const source = `${PRELUDE}
    import { execFileSync } from 'node:child_process';
    const world = await init();
    if (process.argv[2] === 'child') console.log(world.size);
    if (world.rank === 2) world.abort(6 + Number(execFileSync(process.execPath, [process.argv[1], 'child'])));
    if (world.size > 1) setInterval(() => {}, 1000);`;
  const ranks = startJob(await makeHosts(3, onTestFinished), source, onTestFinished);
  const ends = await Promise.all(ranks.map(({ ended }) => ended));
  expect(ends.map(({ status }) => status)).toEqual([7, 7, 7]);
  expect(ends[1].stderr).toBe('rdma-prereg: rank 2 called abort(7), so rank 1 ends.\n');
});

test.concurrent('prereg selftest runs as such a job', async ({ onTestFinished }) => {
  const hosts = await makeHosts(2, onTestFinished);
  const [report] = await outputsOf(
    startJob(hosts, ['dist/cli/main.js', 'selftest', '--transport', 'tcp'], onTestFinished),
  );
  expect(report).toMatch(/2 ranks on 2 hosts, over tcp.*Every byte was right/s);
});

/** Keeps 300 connections to a port on the first host: silent ones, ones that send noise, and ones that guess a response. */
const STRANGERS = `
  import { randomBytes } from 'node:crypto';
  import { connect } from 'node:net';
  function call(index, callsLeft) {
    const socket = connect(Number(process.env.TARGET), '${v4Of(0)}').on('error', () => {}).resume();
    if (index % 3 > 0) socket.write(randomBytes(index % 3 === 1 ? 100_000 : index % 60));
    socket.on('close', () => {
      if (callsLeft > 0) setTimeout(call, 500, index, callsLeft - 1);
    });
  }
  for (let index = 0; index < 300; index++) call(index, 8);
  console.log('started');`;

test.concurrent("strangers at the rendezvous and at a rank's port are bounded, and disturb nothing", async ({
  onTestFinished,
}) => {
  const source = `${PRELUDE}
    console.log('started');
    const world = await init();
    const before = tcpSockets();
    const { port } = before.find(({ listens }) => listens);
    console.log('port', port, '.');
    // This rank's own calls to its peers, at several addresses each, are not strangers.
    const accepted = () => tcpSockets().filter((socket) => socket.port === port && !socket.listens).length;
    let most = 0;
    const counter = setInterval(() => (most = Math.max(most, accepted())), 250);
    await nextLine();
    // Rank 2 has had no connection to rank 0 so far.
    if (world.rank === 2) await world.sendValue('through the crowd', { to: 0 });
    if (world.rank === 0) await world.recvValue({ from: 2 });
    await world.allreduce(new Float64Array(100_000));
    if (world.rank === 0) await nextLine();
    clearInterval(counter);
    console.log(JSON.stringify({ most, left: tcpSockets().length - before.length, failed: world.failedRanks }));`;
  const start = await starterOf(4, onTestFinished, source);
  const args = argsFor(STRANGERS, onTestFinished);
  const callOn = async (port) => {
    const strangers = startOn(start.hosts[1], args, { TARGET: String(port) }, onTestFinished);
    return strangers.printed('started').then(() => sleep(500, strangers));
  };
  const ranks = [await start(0)];
  const atRendezvous = await callOn(PORT);
  for (const rank of [1, 2, 3]) ranks.push(await start(rank));
  const atRank = await callOn(/port (\d+)/.exec(await ranks[0].printed(' .'))[1]);
  for (const { child } of ranks) child.stdin.write('\n');
  atRendezvous.child.kill();
  await sleep(4000);
  // Its connections stay open, so the rank has to drop them.
  atRank.child.kill('SIGSTOP');
  await sleep(11_000);
  ranks[0].child.stdin.write('\n');
  for (const { child } of ranks) child.stdin.end();
  const { most, left, failed } = JSON.parse((await lastLines(ranks))[0]);
  expect(most).toBeGreaterThan(MAX_STRANGERS / 2);
  expect(most).toBeLessThanOrEqual(MAX_STRANGERS + 3);
  expect(left).toBeLessThanOrEqual(3);
  expect(failed).toEqual([]);
});

test.concurrent('a rank that is out of descriptors is not taken for dead, and goes on once it has some', async ({
  onTestFinished,
}) => {
  const source = `${PRELUDE}
    import { closeSync, openSync } from 'node:fs';
    const world = await init();
    const held = [];
    try {
      while (world.rank === 1) held.push(openSync('/dev/null'));
    } catch {}
    if (world.rank === 1) {
      process.removeAllListeners('warning');
      const { code, rank, message } = await errorOf(() => world.sendValue('lost', { to: 3 }));
      console.log(code, rank, /ulimit -n/.test(message));
      await sleep(2500);
      for (const fd of held) closeSync(fd);
    }
    await world.barrier();
    console.log(world.failedRanks.length);`;
  const hosts = await makeHosts(4, onTestFinished);
  expect(await outputsOf(startJob(hosts, source, onTestFinished))).toEqual(['0', 'ERR_SYSTEM 1 true\n0', '0', '0']);
});

test.concurrent('a rank whose host vanishes before all have met may come again from another', async ({
  onTestFinished,
}) => {
  const start = await starterOf(4, onTestFinished);
  const args = argsFor(SUM, onTestFinished);
  const on = (host, rank) => startOn(start.hosts[host], args, rendezvousOf(rank, 3), onTestFinished);
  const [root, lost] = [on(0, 0), on(3, 1)];
  await Promise.all([root, lost].map(({ printed }) => printed('started')));
  await sleep(1500);
  await start.hosts[3].unplug();
  lost.child.kill('SIGKILL');
  const again = on(1, 1);
  await sleep(10_000);
  expect(await lastLines([root, again, on(2, 2)])).toEqual(['6', '6', '6']);
});

test.concurrent('an init that fails closes the port', async ({ onTestFinished }) => {
  const source = `${PRELUDE}
    console.log('started');
    console.log((await errorOf(() => init({ transport: 'verbs' }))).code, tcpSockets().length);`;
  const start = await starterOf(2, onTestFinished, source);
  expect(await lastLines([await start(0, { PREREG_DEVICE: 'absent0' })])).toEqual(['ERR_NO_DEVICE 0']);
});
