import { expect, onTestFinished, test, vi } from 'vitest';
import { Span } from '../../dist/memory/span.js';
import { Engine } from '../../dist/mpi/engine.js';
import { SUSPICION_CONTEXT } from '../../dist/mpi/group.js';
import { Liveness } from '../../dist/mpi/liveness.js';
import { runScript } from '../support/process.js';
import { withSimulation } from '../support/simulation.js';

test('a closed communicator leaves nothing behind, whatever still arrives for it or fails on it', () =>
  withSimulation(2, {}, async ({ ranks, run, drain }) => {
    const useAndClose = async () => {
      const [ours, theirs] = await run((world) => world.dup());
      const barrier = ours.barrier();
      ours.close();
      await expect(barrier).rejects.toMatchObject({ code: 'ERR_CLOSED' });
      for (const bytes of [1, 1000]) await theirs.send(Buffer.alloc(bytes), { to: 0 });
      theirs.close();
      await drain();
      return ranks.map(({ job }) => job.engine.matchers.size);
    };
    const first = await useAndClose();
    expect(await useAndClose()).toEqual(first);
  }));

test.each([
  ['has bytes', 1, 0],
  ['names a rank that the job lacks', 0, 3],
])('a suspicion that %s ends the link to its sender', (_, bytes, count) =>
  withSimulation(3, {}, async ({ ranks, drain }) => {
    const liveness = new Liveness(ranks[0].job.engine);
    onTestFinished(() => liveness.stop());
    const receive = ranks[0].recv(Buffer.alloc(1), { from: 1, timeoutMs: 400 }).catch((error) => error);
    const envelope = { peer: 0, context: SUSPICION_CONTEXT, tag: 0, bytes, signature: 0, count };
    ranks[1].job.engine.send(envelope, Span.of('buffer', Buffer.alloc(bytes)), () => {});
    await drain();
    expect(await receive).toMatchObject({ code: 'ERR_PROTOCOL', rank: 1 });
  }),
);

test('sends that are given up count against a limit until they are received', () =>
  withSimulation(2, {}, async ({ ranks: [sender, receiver], drain }) => {
    const buffer = Buffer.alloc(2 ** 20);
    const send = () => sender.send(buffer, { to: 1, timeoutMs: 0 }).catch(({ code }) => code);
    sender.job.abandonedBytes = 2 ** 32 - buffer.length;
    expect([await send(), await send()]).toEqual(['ERR_TIMEOUT', 'ERR_TOO_LARGE']);
    await receiver.recv(buffer);
    await drain();
    expect(await send()).toBe('ERR_TIMEOUT');
  }));

test('a timeout lists the first of what is pending and unasked, and counts the rest', () =>
  withSimulation(1, {}, async ({ ranks: [world] }) => {
    for (let tag = 0; tag < 20; tag++) await world.send(Buffer.alloc(tag), { to: 0, tag });
    for (let tag = 100; tag < 110; tag++) world.recv(Buffer.alloc(1), { tag }).catch(() => {});
    await expect(world.probe({ tag: 99, timeoutMs: 0 })).rejects.toThrow(
      /rank 0: a receive from any rank with tag 100; .* tag 107; and 3 more\. .*for: 0 bytes .* tag 7; and 12 more\.$/,
    );
  }));

test("early messages are refused before they fill V8's heap", async () => {
  const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init();
    try {
      for (let tag = 0; tag < 400_000; tag++) await world.send(Buffer.alloc(0), { to: 0, tag });
    } catch ({ code }) {
      console.log(code, (await world.probe()).tag);
    }`;
  const { status, stdout } = await runScript(source, { nodeArgs: ['--max-old-space-size=64'] });
  expect({ status, stdout }).toEqual({ status: 0, stdout: 'ERR_TOO_LARGE 0\n' });
});

test('a silent rank is probed before the others, and lost 6 s after its first probe', () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
  const ticks = [];
  const link = {
    probe: (peer) => ticks.at(-1).push(peer) > 0,
    lastHeard: (peer) => (peer === 3 ? -1 : performance.now()),
    disconnect: (peer) => ticks.at(-1).push(`lost ${peer}`),
    send: (_envelope, _span, done) => done(),
  };
  const engine = new Engine(0, 4);
  engine.attach([], () => link);
  engine.waits.begin(3);
  const liveness = new Liveness(engine);
  while (ticks.push([]) <= 13) vi.advanceTimersByTime(500);
  liveness.stop();
  engine.fail(new Error('the test is over'));
  expect(ticks.slice(1, 13).map(([first]) => first)).toEqual([...Array(11).fill(3), 'lost 3']);
});

test("the addon's functions, which each message calls, are not looked up in a hash table", async () => {
  const source = `import { core } from './dist/base/core-addon.js';
    console.log(%HasFastProperties(core()));`;
  expect((await runScript(source, { nodeArgs: ['--allow-natives-syntax'], env: { FORCE_COLOR: '0' } })).stdout).toBe(
    'true\n',
  );
});
