import { expect, onTestFinished, test, vi } from 'vitest';
import { now, Timer } from '../../dist/base/event-loop.js';
import { Span } from '../../dist/memory/span.js';
import { Handler } from '../../dist/mpi/core/active-messages.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { Kind, Request } from '../../dist/mpi/core/request.js';
import { FailureDetector } from '../../dist/mpi/failure/detector.js';
import { runScript } from '../support/process.js';
import { withSimulation } from '../support/simulation.js';

test('a closed communicator leaves nothing behind, whatever still arrives for it or fails on it', () =>
  withSimulation(2, {}, async ({ engines, run, drain }) => {
    const useAndClose = async () => {
      const [ours, theirs] = await run((world) => world.dup());
      const barrier = ours.barrier();
      ours.close();
      await expect(barrier).rejects.toMatchObject({ code: 'ERR_CLOSED' });
      for (const bytes of [1, 1000]) await theirs.send(Buffer.alloc(bytes), { to: 0 });
      theirs.close();
      await drain();
      return engines.map(({ contexts }) => contexts.size);
    };
    const first = await useAndClose();
    expect(await useAndClose()).toEqual(first);
  }));

test.each([
  ['has bytes', 1, 0],
  ['names a rank that the job lacks', 0, 3],
])('a suspicion that %s ends the link to its sender', (_, bytes, suspect) =>
  withSimulation(3, {}, async ({ ranks, engines, drain }) => {
    const detector = new FailureDetector(engines[0]);
    onTestFinished(() => detector.stop());
    const receive = ranks[0].recv(Buffer.alloc(1), { from: 1, timeoutMs: 400 }).catch((error) => error);
    engines[1].sendActive(0, Handler.Suspicion, suspect, 0, Buffer.alloc(bytes));
    await drain();
    expect(await receive).toMatchObject({ code: 'ERR_PROTOCOL', rank: 1 });
  }),
);

test('a send is copied only when it is cancelled, and arrives with the bytes that it was called with', async () => {
  const clone = vi.spyOn(Span.prototype, 'clone');
  onTestFinished(() => clone.mockRestore());
  for (let seed = 0; seed < 50; seed++) {
    await withSimulation(2, { seed }, async ({ ranks: [sender, receiver], dawdle, drain, transferring }) => {
      const [source, sink] = [Buffer.alloc(1000, 1), Buffer.alloc(1000)];
      const controller = new AbortController();
      clone.mockClear();
      const send = sender.send(source, { to: 1, signal: controller.signal }).catch(({ code }) => code);
      const receive = dawdle().then(() => receiver.recv(sink));
      for (let i = 0; i < seed % 5; i++) await dawdle();
      expect(clone).not.toHaveBeenCalled();
      controller.abort();
      expect(clone).toHaveBeenCalledTimes((await send) === 'ERR_ABORTED' ? 1 : 0);
      source.fill(2);
      await receive;
      await drain();
      expect([sink.indexOf(2), sink.indexOf(0), transferring()]).toEqual([-1, -1, []]);
    });
  }
});

test('sends that are cancelled count against a limit until they are received', () =>
  withSimulation(2, {}, async ({ ranks: [sender, receiver], drain }) => {
    const buffer = Buffer.alloc(2 ** 20);
    const send = () => sender.send(buffer, { to: 1, timeoutMs: 0 }).catch(({ code }) => code);
    sender.runtime.canceller.detachedBytes = 2 ** 32 - buffer.length;
    expect([await send(), await send()]).toEqual(['ERR_TIMEOUT', 'ERR_TOO_LARGE']);
    await receiver.recv(buffer);
    await drain();
    expect(await send()).toBe('ERR_TIMEOUT');
  }));

test('a timeout lists the first of what is pending and unexpected, and counts the rest', () =>
  withSimulation(1, {}, async ({ ranks: [world] }) => {
    for (let tag = 0; tag < 20; tag++) await world.send(Buffer.alloc(tag), { to: 0, tag });
    for (let tag = 100; tag < 110; tag++) world.recv(Buffer.alloc(1), { tag }).catch(() => {});
    await expect(world.probe({ tag: 99, timeoutMs: 0 })).rejects.toThrow(
      /rank 0: a receive from any rank with tag 100; .* tag 107; and 3 more\. .*for: 0 bytes .* tag 7; and 12 more\.$/,
    );
  }));

test("unexpected messages are refused before they fill V8's heap", async () => {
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
  const start = vi.spyOn(Timer.prototype, 'start').mockReturnThis();
  onTestFinished(() => start.mockRestore());
  const ticks = [];
  const transport = {
    spinMs: 0,
    pollsPerTick: 1,
    pollsPerCall: 1,
    connectionTo: () => ({ eagerLimit: -1, open: () => {} }),
    poll: () => false,
    probe: (peer) => ticks.at(-1).push(peer) > 0,
    lastHeard: (peer) => (peer === 3 ? -1 : now()),
    disconnect: (peer) => ticks.at(-1).push(`lost ${peer}`),
    close: () => {},
    sleep: () => {},
  };
  const engine = new Engine(0, 4);
  engine.attach([transport], () => transport);
  engine.track(Request.create(Kind.Wait, 3, 0, 0));
  new FailureDetector(engine);
  while (ticks.push([]) <= 13) start.mock.contexts[0].callback();
  engine.fail(new Error('the test is over'));
  expect(start.mock.calls).toEqual(Array(14).fill([500]));
  expect(ticks.slice(1, 13).map(([first]) => first)).toEqual([...Array(11).fill(3), 'lost 3']);
});

test("the addon's functions, which each message calls, are not looked up in a hash table", async () => {
  const source = `import { core } from './dist/base/core-addon.js';
    console.log(%HasFastProperties(core()));`;
  expect((await runScript(source, { nodeArgs: ['--allow-natives-syntax'], env: { FORCE_COLOR: '0' } })).stdout).toBe(
    'true\n',
  );
});
