// A job that hangs says why, and one that only takes its time is left alone. These mostly sleep, so they run side by side.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { asOrdinaryUser } from '../support/process.js';
import { runRanks, startRanks } from '../support/ranks.js';

const program = (body) => `
  import assert from 'node:assert/strict';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { init } from 'rdma-prereg/mpi';
  const world = await init();
  const { rank, size } = world;
  const [small, large] = [Buffer.alloc(8), Buffer.alloc(2 ** 20)];
  const compute = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  ${body}`;
const linesOf = (text) => text.split('\n').slice(0, -1).sort();
const HEADING = 'rdma-prereg: deadlock. Every rank waits, and no message is on its way.';
/** Longer than it takes to find a deadlock. */
const LONG_MS = 8000;

describe.concurrent('a deadlock', () => {
  test.each([
    [
      'of two large sends',
      2,
      'await world.send(large, { to: 1 - rank, tag: 7 });',
      [0, 1].map(
        (rank) =>
          `rank ${rank} waits in send (a send of 1048576 bytes to rank ${1 - rank} with tag 7). ` +
          `Here but not asked for: 1048576 bytes from rank ${1 - rank} with tag 7.`,
      ),
    ],
    [
      'of a collective and a blocking call, beside a timer that cannot run',
      3,
      `for (let i = 0; i < 300; i++) await world.sendrecv(small, large, { to: (rank + 1) % 3, from: (rank + 2) % 3 });
       if (rank === 2) setInterval(() => {}, 100);
       if (rank === 2) world.recvSync(small, { from: 0 });
       await world.barrier();`,
      [
        'rank 0 waits in barrier (a wait for rank 2 in collective number 1).',
        'rank 1 waits in barrier (a wait for rank 2 in collective number 1).',
        'rank 2 waits in recv (a receive from rank 0 with any tag).',
      ],
    ],
    [
      'of one rank',
      1,
      'await world.recvValue({ tag: 1 });',
      ['rank 0 waits in recvValue (a receive from any rank with tag 1).'],
    ],
    [
      'among the survivors',
      3,
      `await world.sendrecv(small, large, { to: (rank + 1) % 3, from: (rank + 2) % 3 });
       if (rank === 0) process.exit(0);
       await world.recv(small, { from: 3 - rank });`,
      [1, 2].map((rank) => `rank ${rank} waits in recv (a receive from rank ${3 - rank} with any tag).`),
    ],
  ])('%s is printed once', async (_, ranks, body, lines) => {
    const job = startRanks(ranks, program(body), { prefix: asOrdinaryUser() });
    await expect.poll(() => linesOf(job.output.stderr).length, { timeout: 30_000 }).toBe(lines.length + 1);
    await new Promise((resolve) => setTimeout(resolve, 2000));
    const { stderr } = job.output;
    job.child.kill('SIGTERM');
    await job.ended;
    expect(linesOf(stderr)).toEqual([HEADING, ...lines.map((line) => `rdma-prereg: ${line}`)]);
  });

  const late = 'await world.send(small, { to: 1 - rank }); await waiting;';
  const waiting = 'const waiting = world.recv(large, { from: 1 - rank });';
  test.each([
    ['a timer', `${waiting} if (rank === 1) await sleep(${LONG_MS}); else await waiting; ${late}`],
    ['a computation', `${waiting} if (rank === 1) compute(${LONG_MS}); else await waiting; ${late}`],
    [
      'a timeout',
      `await world.recv(small, rank ? { timeoutMs: ${LONG_MS} } : {}).catch(() => world.send(small, { to: 0 }));`,
    ],
    [
      'a signal',
      `const options = rank ? { signal: AbortSignal.timeout(${LONG_MS}) } : {};
       await world.recv(small, options).catch(() => world.send(small, { to: 0 }));`,
    ],
  ])('is not found where %s will end a wait', async (_, body) => {
    expect(await runRanks(2, program(body))).toMatchObject({ status: 0, stderr: '' });
  });
});

describe.concurrent('close', () => {
  const workers = `
    if (rank === 1) throw new Error('my real bug');
    for (let i = 1; rank === 0 && i < size; i++) await world.recvValue();
    if (rank === 2) await world.sendValue(42, { to: 0 }).then(() => world.recvValue({ from: 0 }));`;
  const guarded = `try { ${workers} } finally { await world.close(); }`;

  test.each([
    ['in a finally', guarded, 1],
    ['under asyncDispose', `try { ${workers} } finally { await world[Symbol.asyncDispose](); }`, 1],
    ['in a rank with a timer', `if (rank === 1) setInterval(() => {}, 50); ${guarded}`, 1],
    ['that is caught', `try { ${guarded} } catch (error) { console.error(error); process.exitCode = 7; }`, 7],
  ])('shows an error %s', async (_, body, status) => {
    const ended = await runRanks(3, program(body), { prefix: asOrdinaryUser() });
    expect(ended.stderr).toContain('Error: my real bug');
    expect(ended.stderr).toContain(`prereg: rank 1 ended with status ${status}.`);
    expect(ended.status).toBe(status);
  });

  test.each(['', 'if (rank !== 0) '])(
    "shows an error that has made another rank's receive fail: '%s'",
    async (only) => {
      const body = `try {
        if (rank === 1) throw new Error('my real bug');
        await world.recvValue({ from: rank === 0 ? 1 : 0 });
      } finally { ${only}await world.close(); }`;
      const { stderr } = await runRanks(3, program(body));
      expect(stderr).toContain('Error: my real bug');
      expect(stderr).toContain('prereg: rank 1 ended with status 1.');
    },
  );

  test('waits for a rank that takes its time, even with a receive pending', async () => {
    const body = `if (rank === 1) {
        world.recv(small, { from: 1 }).catch(() => {});
        await sleep(${LONG_MS});
        console.log('last');
        await sleep(300);
      }
      await world.close();
      console.log('closed');`;
    expect(await runRanks(2, program(body))).toMatchObject({ status: 0, stderr: '', stdout: 'last\nclosed\nclosed\n' });
  });

  test('shows an error at a stall, where a timer on another rank hides the deadlock', async () => {
    const ended = await runRanks(3, program(`setInterval(() => {}, 50); ${guarded}`), {
      flags: ['--stall-timeout', '3s'],
    });
    expect(ended).toMatchObject({ status: 1, stderr: expect.stringContaining('Error: my real bug') });
  });
});

describe.concurrent('--stall-timeout', () => {
  const flags = ['--stall-timeout', '3s'];

  test('says what each rank does, and ends the job', async () => {
    const body = `await world.barrier();
      if (rank === 0) await world.recv(small, { from: 1, timeoutMs: 60_000 });
      if (rank === 1) await sleep(1500).then(() => compute(60_000));
      await sleep(60_000);`;
    const { status, stderr } = await runRanks(3, program(body), { flags });
    expect(stderr.replace(/for \d+ s\. As/, 'for N s. As').split('\n')).toEqual([
      'prereg: no rank has made progress for 3 s.',
      'prereg: rank 0 waits in recv (a receive from rank 1 with any tag).',
      'prereg: rank 1 has computed or been stopped for N s. As last heard, it has no call pending.',
      'prereg: rank 2 has no call pending.',
      'prereg: the job was ended by --stall-timeout.',
      '',
    ]);
    expect(status).toBe(124);
  });

  test.each([
    [
      'one rank waits while others talk',
      'for (let i = 0; rank > 0 && i < 25; i++) await sleep(200).then(() => world.sendrecv(small, large, { to: 3 - rank, from: 3 - rank }));',
    ],
    ['no rank waits', 'await sleep(5000);'],
    ['ranks work on after closing', 'await sleep(rank * 500); await world.close(); await sleep(5000);'],
  ])('leaves a job alone in which %s', async (_, body) => {
    expect(await runRanks(3, program(`${body} await world.close();`), { flags })).toMatchObject({
      status: 0,
      stderr: '',
    });
  });
});

test('stats count the calls, bytes and waiting of each operation, and pending lists what waits', async () => {
  const body = `const peer = 1 - rank;
    assert.deepEqual([world.stats(), world.pending()], [{}, []]);
    const other = await world.dup();
    for (let i = 0; i < 300; i++) await (rank ? other.recv(large, { from: 0 }) : other.send(small, { to: 1 }));
    if (rank) world.recvSync(large); else world.sendSync(large, { to: 1 });
    await world.sendrecv(small, large, { to: peer, from: peer });
    await world.sendrecv(large, Buffer.alloc(large.length), { to: peer, from: peer });
    world.allreduceSync(new Float64Array(4));
    if (rank) await sleep(300);
    const waits = [world.barrier(), world.recvValue({ from: peer, tag: 5 })];
    if (!rank) assert.deepEqual(world.pending().map(({ operation, description }) => operation + ': ' + description),
      ['barrier: a wait for rank 1 in collective number 3', 'recvValue: a receive from rank 1 with tag 5']);
    await Promise.all([...waits, world.sendValue(1, { to: peer, tag: 5 })]);
    assert.deepEqual(world.pending(), []);
    console.log(JSON.stringify(world.stats()));`;
  const { stdout, stderr } = await runRanks(2, program(body));
  expect(stderr).toBe('');
  const [receiver, sender] = linesOf(stdout).map((line) => JSON.parse(line));
  const both = {
    sendrecv: { calls: 2, bytes: 2 * (8 + 2 ** 20) },
    allreduce: { calls: 1, bytes: 32 },
    barrier: { calls: 1, bytes: 0 },
    dup: { calls: 1 },
  };
  expect(sender).toMatchObject({ ...both, send: { calls: 301, bytes: 2400 + 2 ** 20 } });
  expect(receiver).toMatchObject({ ...both, recv: { calls: 301, bytes: 2400 + 2 ** 20 } });
  expect(receiver.recvValue.bytes).toBe(sender.sendValue.bytes);
  expect(sender.barrier.waitMs).toBeGreaterThan(100);
  expect(sender.recv).toBeUndefined();
});

test('--trace gives one timeline, in which calls nest, and a call that never ended is open', async ({
  onTestFinished,
}) => {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-test-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const body = `await Promise.all([world.send(large, { to: 1 - rank, tag: 3 }), world.recv(Buffer.alloc(2 ** 20))]);
    world.barrierSync();
    await assert.rejects(world.send(small, { to: 9 }), { code: 'ERR_INVALID_ARGUMENT' });
    if (rank === 0) await world.probe();
    await sleep(60_000);`;
  const path = join(directory, 'trace.json');
  expect((await runRanks(2, program(body), { flags: ['--trace', path, '--stall-timeout', '2s'] })).status).toBe(124);
  const { traceEvents } = JSON.parse(readFileSync(path, 'utf8'));
  const lane = (pid, tid) => traceEvents.filter((event) => event.pid === pid && event.tid === tid);
  const named = (pid) => traceEvents.filter((event) => event.pid === pid && event.ph === 'B');
  expect(named(0).map(({ name }) => name)).toEqual(['send', 'recv', 'barrierSync', 'send', 'probe']);
  expect(named(1)[0].args).toEqual({ bytes: 2 ** 20, to: 0, tag: 3 });
  const phases = (pid) =>
    [0, 1].map((tid) =>
      lane(pid, tid)
        .map(({ ph }) => ph)
        .join(''),
    );
  expect(phases(1).join(' ')).toMatch(/^(BE)+ (BE)+$/);
  expect(phases(0).filter((each) => each.endsWith('B'))).toHaveLength(1);
  // The ranks share a clock: neither leaves the barrier before the other has entered it.
  const barriers = [0, 1].map((pid) => {
    const begin = named(pid)[2];
    const events = lane(pid, begin.tid);
    return [begin.ts, events[events.indexOf(begin) + 1].ts];
  });
  expect(Math.max(barriers[0][0], barriers[1][0])).toBeLessThan(Math.min(barriers[0][1], barriers[1][1]));
  expect(traceEvents.filter(({ ph }) => ph === 'M').map(({ args }) => args.name)).toEqual(['rank 0', 'rank 1']);
});
