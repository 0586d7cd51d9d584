// How awaited calls share the thread with their program: its event loop, its async context, and its view of an error.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { mock } from 'node:test';
import { callsOf, compute, die, errorOf, KiB, NEVER_MS, REDUCTIONS, sleep, windowCallsOf } from './scenario-tools.js';

/** Whether a loop of `call` lets `event` happen. Both bounds must pass, so that a slow host is not taken for starvation. */
async function letsHappen(event, call) {
  let happened = false;
  event.then(() => {
    happened = true;
  });
  const end = performance.now() + 1500;
  for (let calls = 0; !happened && (calls < 1000 || performance.now() < end); calls++) await call();
  return happened;
}

/** The timers are several, since a loop's first calls may yield for reasons of their own. */
async function expectTimersRun(loops) {
  const starving = [];
  for (const [name, call] of loops) {
    const timers = sleep(1)
      .then(() => sleep(1))
      .then(() => sleep(1));
    if (!(await letsHappen(timers, call))) starving.push(name);
  }
  assert.deepEqual(starving, []);
}

/** Each call of a communicator and of a window, as `[target, name, arguments, options]`. */
function everyCall(communicator, window, peer) {
  return [
    ...callsOf(communicator, peer).map((call) => [communicator, ...call]),
    ...windowCallsOf(peer).map((call) => [window, ...call]),
  ];
}

const windowOn = (communicator) => communicator.createWindow(communicator.alloc(BigInt64Array, 1));

async function theCaller([target, name, args, options], more) {
  await target[name](...args, { ...options, ...more });
}

async function expectCaller(code, call, more) {
  const error = await errorOf(() => theCaller(call, more));
  assert.equal(error.code, code, `${call[1]}: ${error.stack}`);
  assert.match(error.stack, /at (async )?theCaller \(.*waiting-scenarios\.js:\d+/, `${call[1]}: ${error.stack}`);
}

/** What a receive that times out says of everything else. */
async function pendingOf(communicator) {
  const { message } = await errorOf(() => communicator.recv(Buffer.alloc(1), { from: 1, tag: 7, timeoutMs: 20 }));
  return message.replace('recv timed out after 20 ms. ', '');
}
const ONLY_THE_RECEIVE = 'Pending on rank 0: a receive from rank 1 with tag 7.';

/** Waits of every length, for messages of both protocols, a collective and a window. */
async function communicate(world) {
  const peer = 1 - world.rank;
  for (const bytes of [8, 100 * KiB]) {
    const got = Buffer.alloc(bytes);
    if (world.rank === 1) compute(50);
    await world.sendrecv(Buffer.alloc(bytes, world.rank + 1), got, { to: peer, from: peer });
    assert.equal(got.at(-1), peer + 1);
  }
  const window = await windowOn(world);
  await window.fetchAdd(5, { rank: peer });
  await window.fence();
  assert.equal(window.array[0], 5n);
  window.close();
  await assert.rejects(world.probe({ tag: 9, timeoutMs: 10 }), { code: 'ERR_TIMEOUT' });
  await expectTimersRun([['send to null', () => world.send(Buffer.alloc(1), { to: null })]]);
  await world.barrier();
}

export const SCENARIOS = {
  'a loop of calls that succeed at once lets timers run': {
    ranks: 1,
    async run(world) {
      const byte = Buffer.alloc(1);
      const loops = [];
      for (const [target, name, args, options] of everyCall(world, await windowOn(world), 0)) {
        const call = (more) => target[name](...args, { ...options, ...more });
        if (name.startsWith('send'))
          loops.push([`${name} to null`, () => call({ to: null, ...('from' in options && { from: null }) })]);
        else if ('from' in options && target === world) loops.push([`${name} from null`, () => call({ from: null })]);
        else loops.push([name, async () => (await call())?.close?.()]);
      }
      await world.send(byte, { to: 0, tag: 1 });
      await expectTimersRun([
        ...loops,
        ['probe', () => world.probe({ tag: 1 })],
        ['sendrecv', () => world.sendrecv(byte, Buffer.alloc(1), { to: 0, tag: 2 })],
        ['recv, then send', () => Promise.all([world.recv(byte, { tag: 2 }), world.send(byte, { to: 0, tag: 2 })])],
        ['recvValue', () => world.sendValue(1, { to: 0, tag: 2 }) && world.recvValue({ tag: 2 })],
        [
          'a timed recv',
          () => [world.recv(byte, { tag: 2, timeoutMs: NEVER_MS }), world.send(byte, { to: 0, tag: 2 })][0],
        ],
      ]);
      await world.close();
      await expectTimersRun([['close', () => world.close()]]);
    },
  },

  'a loop of calls that are rejected lets timers run': {
    ranks: 1,
    async run(world) {
      const byte = Buffer.alloc(1);
      const closed = await world.dup();
      const ofClosed = everyCall(closed, await windowOn(closed), 0);
      const window = await windowOn(world);
      const ofOpen = everyCall(world, window, 0);
      closed.close();
      const failing = (why, calls, more) =>
        calls.map((call) => [`${call[1]}, ${why}`, () => errorOf(() => theCaller(call, more))]);
      const abortedMeanwhile = () => {
        const controller = new AbortController();
        const receive = world.recv(byte, { signal: controller.signal });
        controller.abort();
        return receive;
      };
      const truncated = () => [world.recv(byte), world.send(Buffer.alloc(2), { to: 0 })][0];
      await expectTimersRun([
        ...failing('closed', ofClosed),
        ...failing('with a bad option', ofOpen, { unknown: 1 }),
        ...failing('aborted already', ofOpen, { signal: AbortSignal.abort() }),
        ['recv, aborted meanwhile', () => errorOf(abortedMeanwhile)],
        ['put, of no array', () => errorOf(() => window.put(1, { to: 0 }))],
        ['fetchAdd, of no number', () => errorOf(() => window.fetchAdd('1', { rank: 0 }))],
        ['recvNew, of no type', () => errorOf(() => world.recvNew(Array))],
        ['recv, truncated', () => errorOf(truncated)],
        ['world.close, with a bad option', () => errorOf(() => world.close({ unknown: 1 }))],
      ]);
    },
  },

  'a loop of calls lets signal handlers and finalizers run': {
    ranks: 1,
    env: { NODE_OPTIONS: '--expose-gc' },
    async run(world) {
      const handled = new Promise((resolve) => process.once('SIGUSR2', resolve));
      process.kill(process.pid, 'SIGUSR2');
      assert(await letsHappen(handled, () => world.barrier()));

      const finalized = new Promise((resolve) => {
        globalThis.registry = new FinalizationRegistry(resolve);
        globalThis.registry.register({}, 0);
      });
      globalThis.gc();
      assert(await letsHappen(finalized, () => world.barrier()));
    },
  },

  'a loop of calls that a peer keeps up with lets timers run': {
    async run(world) {
      const byte = Buffer.alloc(1);
      const window = await windowOn(world);
      if (world.rank === 1) {
        for (let tag = 0; tag !== 2; ) {
          ({ tag } = await world.recv(byte, { from: 0 }));
          if (tag === 1) await world.send(byte, { to: 0 });
        }
      } else {
        await expectTimersRun([
          ['send', () => world.send(byte, { to: 1 })],
          ['sendrecv', () => world.sendrecv(byte, Buffer.alloc(1), { to: 1, tag: 1, recvTag: 0 })],
          ['fetchAdd', () => window.fetchAdd(1, { rank: 1 })],
        ]);
        await world.send(byte, { to: 1, tag: 2 });
      }
      await window.fence();
      window.close();
    },
  },

  "the error of a call that is refused shows the caller's line": {
    ranks: 1,
    async run(world) {
      const communicator = await world.dup();
      const calls = everyCall(communicator, await windowOn(communicator), 0);
      for (const call of calls) {
        await expectCaller('ERR_UNKNOWN_OPTION', call, { unknown: 1 });
        await expectCaller('ERR_INVALID_ARGUMENT', call, { timeoutMs: -1 });
        await expectCaller('ERR_ABORTED', call, { signal: AbortSignal.abort() });
      }
      communicator.close();
      for (const call of calls) await expectCaller('ERR_CLOSED', call);
    },
  },

  "the error of a call that is given up or closed shows the caller's line": {
    async run(world, marks) {
      const sets = [];
      for (let set = 0; set < 3; set++) {
        const communicator = await world.dup();
        const fence = [await windowOn(communicator), 'fence', [], {}];
        sets.push([...callsOf(communicator, 1).map((call) => [communicator, ...call]), fence]);
      }
      if (world.rank === 1) return marks.sleepUntil('done');

      for (const call of sets[0]) await expectCaller('ERR_TIMEOUT', call, { timeoutMs: 1 });
      for (const call of sets[1]) await expectCaller('ERR_ABORTED', call, { signal: AbortSignal.timeout(50) });
      // Closing does not end a send.
      const closing = sets[2].filter(([, name]) => !name.startsWith('send'));
      const checks = closing.map((call) => expectCaller('ERR_CLOSED', call));
      await sleep(10);
      closing[0][0].close();
      await Promise.all(checks);
      await expectCaller('ERR_TIMEOUT', [world, 'close', [], {}], { timeoutMs: 1 });
      marks.set('done');
    },
    cutsLink: true,
  },

  "the error of a call that a peer spoils shows the caller's line": {
    async run(world) {
      const fails = () => assert.fail('no');
      const three = Buffer.alloc(3);
      const receives = [
        ['ERR_TRUNCATED', [world, 'recv', [Buffer.alloc(1)], {}]],
        ['ERR_TRUNCATED', [world, 'sendrecv', [three, Buffer.alloc(1)], { to: null }]],
        ['ERR_INVALID_ARGUMENT', [world, 'recvNew', [Float64Array], {}]],
        ['ERR_INVALID_ARGUMENT', [world, 'recvValue', [], {}]],
      ];
      for (const [code, call] of receives) {
        // The message has come already, comes during the call's first spin, and comes once the call sleeps.
        await world.send(three, { to: world.rank });
        await expectCaller(code, call);
        await Promise.all([expectCaller(code, call), world.send(three, { to: world.rank })]);
        await Promise.all([expectCaller(code, call), sleep(5).then(() => world.send(three, { to: world.rank }))]);
      }
      for (const late of [0, 1]) {
        for (const count of [2, 100_000]) {
          const array = world.alloc(Float64Array, count);
          if (world.rank === late) await sleep(10);
          await expectCaller('ERR_MISMATCH', [world, 'allreduce', [array.subarray(world.rank)], {}]);
          await expectCaller('ERR_OPERATOR', [world, 'allreduce', [array], { op: fails }]);
        }
      }
    },
  },

  "the error of a call to a dead rank shows the caller's line": {
    killed: [1],
    async run(world, marks) {
      const calls = everyCall(world, await windowOn(world), 1);
      if (world.rank === 1) await marks.sleepUntil('waiting').then(die);
      const waiting = calls.filter(([target, name]) => target === world || name === 'fence');
      const checks = waiting.map((call) => expectCaller('ERR_RANK_FAILED', call));
      marks.set('waiting');
      await Promise.all(checks);
      for (const call of calls) await expectCaller('ERR_RANK_FAILED', call);
    },
  },

  "an op runs in its caller's async context": {
    async run(world) {
      const storage = new AsyncLocalStorage();
      const seen = new Set();
      const expected = [];
      for (const [late, count] of [0, 1].flatMap((rank) => [2, 20_000].map((count) => [rank, count]))) {
        if (world.rank === late) await sleep(20);
        const calls = REDUCTIONS.map((name) => {
          const op = (a, b) => {
            seen.add(`${name} in ${storage.getStore()}`);
            return a + b;
          };
          const more = { reduce: { root: 1 }, reduceScatter: { into: new Float64Array(count / 2) } }[name];
          expected.push(`${name} in ${name}`);
          return storage.run(name, async () => {
            await world[name](world.alloc(Float64Array, count), { op, ...more });
            assert.equal(storage.getStore(), name);
          });
        });
        // Another request's polls bring the data.
        storage.run('another', () => world.progress());
        await Promise.all(calls);
      }
      // Rank 1 alone is sure to reduce in each of them.
      assert.deepEqual(seen, new Set(world.rank === 1 ? expected : expected.filter((each) => seen.has(each))));
    },
  },

  'messages go on while the timers are mocked, and afterwards': {
    async run(world) {
      mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'setImmediate', 'Date'] });
      await communicate(world);
      const receive = world.recv(Buffer.alloc(1), { from: world.rank, timeoutMs: NEVER_MS });
      mock.timers.tick(2 * NEVER_MS);
      await sleep(5);
      await Promise.all([receive, world.send(Buffer.alloc(1), { to: world.rank })]);
      mock.timers.reset();
      await communicate(world);
    },
  },

  'a world opens, sees a death and closes while the timers are mocked': {
    killed: [1],
    beforeInit: () => mock.timers.enable(),
    async run(world, marks) {
      await communicate(world);
      if (world.rank === 1) await marks.sleepUntil('done').then(die);
      marks.set('done');
      await assert.rejects(world.barrier(), { code: 'ERR_RANK_FAILED' });
    },
  },

  "a timeout's message lists only the user's operations": {
    async run(world, marks) {
      const check = async (expected) => {
        await world.barrier();
        if (world.rank === 0) assert.equal(await pendingOf(world), expected);
        if (world.rank === 0) await world.sendValue(0, { to: 1 });
        else await world.recvValue();
      };
      await check(ONLY_THE_RECEIVE);

      const window = await windowOn(world);
      await window.fetchAdd(1, { rank: 1 - world.rank });
      const early = world.rank === 1 && window.fence();
      await check(ONLY_THE_RECEIVE);
      await (early || window.fence());

      for (const count of [2, 100_000]) {
        await assert.rejects(world.allreduce(world.alloc(Float64Array, count + world.rank)), { code: 'ERR_MISMATCH' });
        await check(ONLY_THE_RECEIVE);
      }
      if (world.rank === 1) await errorOf(() => world.barrier({ timeoutMs: 1 }));
      else await marks.sleepUntil('gave up').then(() => sleep(50).then(() => errorOf(() => world.barrier())));
      marks.set('gave up');
      await check(ONLY_THE_RECEIVE);

      if (world.rank === 1) await world.send(Buffer.alloc(3), { to: 0, tag: 4 });
      const fence = world.rank === 0 && window.fence();
      await check(
        'Pending on rank 0: a wait for rank 1, for a fence; a receive from rank 1 with tag 7. ' +
          'Here but not asked for: 3 bytes from rank 1 with tag 4.',
      );
      await (fence || window.fence());
      if (world.rank === 0) await world.recvNew({ tag: 4 });
      window.close();
    },
  },

  "a timeout's message lists nothing of a peer's closing, and our own as one wait": {
    ranks: 3,
    cutsLink: true,
    async run(world, marks) {
      await windowOn(world);
      if (world.rank === 1) return marks.sleepUntil('done');
      if (world.rank === 2) return Promise.all([world.close(), marks.set('closing')]);
      await marks.sleepUntil('closing');
      assert.equal(await pendingOf(world), ONLY_THE_RECEIVE);
      await assert.rejects(world.close({ timeoutMs: 500 }), {
        message: /^close timed out after 500 ms\. Pending on rank 0: a wait for rank [12], to close the world\.$/,
      });
      marks.set('done');
    },
  },
};
