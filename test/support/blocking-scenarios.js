// What the blocking calls must do over every transport.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { COLLECTIVES, callsOf, compute, die, errorOf, KiB, MiB, sleep, WITH_BLOCKING_FORMS } from './scenario-tools.js';

/** One call on every rank, with `count` elements in a block. Returns `[name, arguments, options, result, expected]`. */
function caseOf(name, { rank, size }, count, make) {
  const array = (length, at) => make(length).map((_, index) => at(index));
  const own = (values) => {
    const placed = make(values.length);
    placed.set(values);
    return placed;
  };
  const value = (of, index) => 1e6 * (of + 1) + index;
  const sum = (ranks, index) => 1e6 * ((ranks * (ranks + 1)) / 2) + ranks * index;
  const blockOf = (of, length = count, start = 0) => array(length, (index) => value(of, start + index));
  const joined = (start) => array(size * count, (index) => value(Math.floor(index / count), start + (index % count)));
  const sums = (ranks, start = 0) => array(count, (index) => sum(ranks, start + index));
  const [mine, whole, into, intoAll] = [
    own(blockOf(rank)),
    own(blockOf(rank, size * count)),
    make(count),
    make(size * count),
  ];
  const [next, previous, root] = [(rank + 1) % size, (rank + size - 1) % size, size - 1];
  const pair = () => {
    if (rank === 1) return ['send', [mine], { to: 0 }];
    return ['recv', [into], { from: rank === 0 ? 1 : null }, into, rank === 0 ? blockOf(1) : make(count)];
  };
  return {
    'send and recv': pair,
    sendrecv: () => [name, [mine, into], { to: next, from: previous }, into, blockOf(previous)],
    barrier: () => [name, [], {}],
    broadcast: () => [name, [mine], { root }, mine, blockOf(root)],
    reduce: () => [name, [mine], { root }, mine, rank === root ? sums(size) : blockOf(rank)],
    allreduce: () => [name, [mine], {}, mine, sums(size)],
    reduceScatter: () => [name, [whole], { into }, into, sums(size, rank * count)],
    scan: () => [name, [mine], {}, mine, sums(rank + 1)],
    gather: () => [name, [mine], { root, into: intoAll }, ...(rank === root ? [intoAll, joined(0)] : [])],
    scatter: () => [name, [whole], { root, into }, into, blockOf(root, count, rank * count)],
    allgather: () => [name, [mine], { into: intoAll }, intoAll, joined(0)],
    alltoall: () => [name, [whole], { into: intoAll }, intoAll, joined(rank * count)],
  }[name]();
}

const CASES = ['send and recv', 'sendrecv', ...COLLECTIVES];

/** A blocking call is checked before this returns. */
async function runCase(world, caseName, { blocks, count, inPool }) {
  const make = (length) => (inPool ? world.alloc(Float64Array, length) : new Float64Array(length));
  const [name, args, options, result, expected] = caseOf(caseName, world, count, make);
  const status = blocks ? world[`${name}Sync`](...args, options) : await world[name](...args, options);
  assert.deepEqual(result, expected, `${name} of ${count}`);
  const got = options.from === null ? 0 : count;
  assert.deepEqual(status, 'from' in options ? { from: options.from, tag: 0, bytes: 8 * got, count: got } : undefined);
}

function firstCall(name, count = 1) {
  return {
    async run(world) {
      // Rank 0 falls asleep before there is any connection to wake it.
      if (world.rank === 1) compute(50);
      await runCase(world, name, { blocks: true, count, inPool: true });
    },
  };
}

/** Each call that has a blocking form, as a function of more options. */
function formsOf(communicator, peer) {
  return callsOf(communicator, peer)
    .filter(([name]) => WITH_BLOCKING_FORMS.includes(name))
    .map(([name, args, options]) => ({
      name,
      awaited: (more) => communicator[name](...args, { ...options, ...more }),
      blocking: function theCaller(more) {
        communicator[`${name}Sync`](...args, { ...options, ...more });
      },
    }));
}

/** A blocking call throws at once, with its caller in the stack. */
function thrownBy(blocking, more) {
  try {
    blocking(more);
  } catch (error) {
    assert.match(error.stack, /theCaller/);
    return error;
  }
  assert.fail('It has not thrown');
}

const summaryOf = ({ code, rank, message }) => ({ code, rank, message: message.replace(/Sync|(?<=number )\d+/g, '') });

async function expectSameErrors(forms, code, more) {
  for (const { name, awaited, blocking } of forms) {
    const error = thrownBy(blocking, more);
    assert.equal(error.code, code, `${name}: ${error.message}`);
    assert.deepEqual(summaryOf(error), summaryOf(await errorOf(() => awaited(more))));
  }
}

/** A module that exports `g(x) = f(f(x))`, for doubles, and imports `m.f`. */
const TWICE = Uint8Array.of(
  ...[0, 97, 115, 109, 1, 0, 0, 0],
  ...[1, 6, 1, 0x60, 1, 0x7c, 1, 0x7c],
  ...[2, 7, 1, 1, 109, 1, 102, 0, 0],
  ...[3, 2, 1, 0],
  ...[7, 5, 1, 1, 103, 0, 1],
  ...[10, 10, 1, 8, 0, 0x20, 0, 0x10, 0, 0x10, 0, 0x0b],
);

export const SCENARIOS = {
  ...Object.fromEntries(CASES.map((name) => [`a rank's first call may block: ${name}`, firstCall(name)])),
  "a rank's first call may block: a large send and recv": firstCall('send and recv', 20_000),
  "a rank's first call may block: a large allreduce": firstCall('allreduce', 20_000),

  'every blocking call gives its result, and matches the awaited form on another rank': {
    ranks: 3,
    async run(world) {
      const blockers = world.transport === 'shm' ? [[0, 1, 2], [0], [1, 2]] : [[1, 2]];
      for (const blocks of blockers.map((ranks) => ranks.includes(world.rank))) {
        for (const [count, inPool] of [
          [3, false],
          [5000, false],
          [20_000, true],
        ]) {
          if (count > 5000 && world.transport !== 'shm') continue;
          for (const name of CASES) await runCase(world, name, { blocks, count, inPool });
        }
      }
    },
  },

  'barrierSync returns only once every rank has called it': {
    async run(world, marks) {
      if (world.rank === 1) await sleep(100).then(() => marks.set('called'));
      world.barrierSync();
      assert(marks.has('called'));
    },
  },

  "a blocking call moves its rank's awaited calls on, and runs none of the program's callbacks": {
    async run(world) {
      const peer = 1 - world.rank;
      const bytes = world.transport === 'shm' ? 3 * MiB : 100 * KiB;
      const window = await world.createWindow(world.alloc(bytes));
      const storage = new AsyncLocalStorage();
      const op = (a, b) => (storage.getStore() === 'op' ? a + b : Number.NaN);
      const ones = (array) => array.fill(1);
      const calls = {
        send: () => (world.rank === 0 ? world.send(Buffer.alloc(bytes), { to: 1 }) : world.recvNew({ from: 0 })),
        recv: () => (world.rank === 1 ? world.send(Buffer.alloc(bytes), { to: 0 }) : world.recvNew({ from: 1 })),
        sendrecv: () => world.sendrecv(Buffer.alloc(bytes), Buffer.alloc(bytes), { to: peer, from: peer, tag: 0 }),
        allreduce: () => world.allreduce(world.alloc(Float64Array, bytes / 8)),
        async op() {
          const array = ones(new Float64Array(4000));
          await storage.run('op', () => world.allreduce(array, { op }));
          assert.deepEqual(array, new Float64Array(4000).fill(2));
        },
        split: () => world.split({ color: 0 }),
        dup: () => world.dup(),
        createWindow: () => world.createWindow(world.alloc(8)),
        fence: () => Promise.all([window.put(ones(Buffer.alloc(bytes)), { to: peer }), window.fence()]),
      };
      for (const [name, call] of Object.entries(calls)) {
        // Rank 1 answers only when its call has ended, which takes rank 0's progress.
        if (world.rank === 1) {
          await world.recvNew({ from: 0, tag: 4 });
          await call();
          await world.send(Buffer.alloc(1), { to: 0, tag: 5 });
          continue;
        }
        let ran = false;
        const note = () => {
          ran = true;
        };
        const pending = Promise.all([call().then(note), sleep(0).then(note)]);
        world.sendSync(Buffer.alloc(1), { to: 1, tag: 4 });
        world.recvSync(Buffer.alloc(1), { from: 1, tag: 5 });
        assert(!ran, name);
        await pending;
      }
      assert.equal(window.array.indexOf(0), -1);
    },
  },

  'an awaited call times out while its rank is blocked': {
    ranks: 1,
    async run(world) {
      const receive = world.recv(Buffer.alloc(1), { tag: 1, timeoutMs: 1 });
      assert.throws(() => world.recvSync(Buffer.alloc(1), { tag: 2, timeoutMs: 20 }), { code: 'ERR_TIMEOUT' });
      world.sendSync(Buffer.alloc(1), { to: 0, tag: 1 });
      await assert.rejects(receive, { code: 'ERR_TIMEOUT' });
    },
  },

  'a long blocking wait sleeps': {
    async run(world) {
      const WAIT_MS = 600;
      const large = Buffer.alloc(100 * KiB);
      const calls = [
        () => (world.rank === 0 ? world.recvSync(Buffer.alloc(1)) : world.sendSync(Buffer.alloc(1), { to: 0 })),
        () => (world.rank === 0 ? world.sendSync(large, { to: 1 }) : world.recvSync(large)),
        () => world.barrierSync(),
      ];
      for (const call of calls) {
        // The first time pays for compiling.
        call();
        if (world.rank === 1) compute(WAIT_MS);
        const before = process.cpuUsage();
        call();
        const { user, system } = process.cpuUsage(before);
        assert((user + system) / 1000 < WAIT_MS / 3, `${call} has used ${user + system} µs`);
      }
    },
  },

  'a blocking call times out as the awaited form does': {
    async run(world, marks) {
      const communicator = await world.dup();
      if (world.rank === 0) await expectSameErrors(formsOf(communicator, 1), 'ERR_TIMEOUT', { timeoutMs: 5 });
      if (world.rank === 0) marks.set('done');
      await marks.sleepUntil('done');
      communicator.close();

      const buffer = Buffer.alloc(100 * KiB, 1 - world.rank);
      if (world.rank === 0)
        assert.throws(() => world.sendSync(buffer, { to: 1, timeoutMs: 0 }), { code: 'ERR_TIMEOUT' });
      buffer.fill(2);
      world.barrierSync();
      if (world.rank === 1) world.recvSync(buffer);
      if (world.rank === 1) assert(buffer.every((byte) => byte === 1));
      world.barrierSync();
    },
  },

  'a blocking call reports a death as the awaited form does': {
    ranks: 3,
    killed: [1],
    async run(world, marks) {
      await world.barrier();
      if (world.rank === 1) {
        for (const rank of [0, 2]) await marks.sleepUntil(`blocking ${rank}`);
        await sleep(100).then(die);
      }
      marks.set(`blocking ${world.rank}`);
      const blocked = world.rank === 0 ? () => world.recvSync(Buffer.alloc(1), { from: 1 }) : () => world.barrierSync();
      assert.throws(blocked, { code: 'ERR_RANK_FAILED', rank: 1 });
      while (world.failedRanks.length === 0) await sleep(5);
      await expectSameErrors(formsOf(world, 1), 'ERR_RANK_FAILED');
    },
  },

  'a loop of blocking calls that never wait sees a death': {
    killed: [1],
    async run(world, marks) {
      await world.barrier();
      if (world.rank === 1) await marks.sleepUntil('looping').then(die);
      marks.set('looping');
      while (world.failedRanks.length === 0) world.sendSync(Buffer.alloc(1), { to: null });
    },
  },

  'a blocking call reports a rank that has finished': {
    ranks: 3,
    async run(world) {
      const pair = await world.split({ color: world.rank === 0 ? null : 0 });
      const closed = { code: 'ERR_CLOSED', rank: 1, message: /never come/ };
      if (world.rank === 0) assert.throws(() => world.recvSync(Buffer.alloc(1), { from: 1 }), closed);
      if (world.rank === 2) assert.throws(() => pair.allreduceSync(new Float64Array(1)), closed);
    },
  },

  'a blocking call reports a mismatch, a truncation and an op that throws': {
    async run(world) {
      assert.throws(() => world.allreduceSync(new Float64Array(1 + world.rank)), { code: 'ERR_MISMATCH' });
      assert.throws(() => world.allreduceSync(new Float64Array(2), { op: () => assert.fail() }), {
        code: 'ERR_OPERATOR',
      });
      const peer = 1 - world.rank;
      for (const bytes of [2, 100 * KiB]) {
        const exchange = () => world.sendrecvSync(Buffer.alloc(bytes), Buffer.alloc(1), { to: peer, from: peer });
        assert.throws(exchange, { code: 'ERR_TRUNCATED' });
      }
      world.barrierSync();
    },
  },

  'a blocking call refuses a signal, bad arguments and a closed communicator': {
    ranks: 1,
    async run(world) {
      const communicator = await world.dup();
      const forms = formsOf(communicator, 0);
      const named = (...names) => forms.filter(({ name }) => names.includes(name));
      for (const { name, blocking } of forms) {
        for (const option of ['signal', 'unknown']) {
          const { code, message } = thrownBy(blocking, { [option]: new AbortController().signal });
          assert.equal(code, 'ERR_UNKNOWN_OPTION');
          assert(message.includes(`${name}Sync`) && message.includes(option), message);
        }
        if (name !== 'barrier') {
          const call = () => communicator[`${name}Sync`](...(name === 'sendrecv' ? [[1], [1]] : [[1]]), undefined);
          assert.throws(call, { code: 'ERR_INVALID_ARGUMENT' });
        }
      }
      for (const [some, options] of [
        [forms, { timeoutMs: -1 }],
        [named('send', 'sendrecv'), { to: 1 }],
        [named('recv', 'sendrecv'), { from: undefined }],
        [named('send', 'recv', 'sendrecv'), { tag: -1 }],
        [named('broadcast', 'reduce', 'gather', 'scatter'), { root: 1 }],
        [named('reduce', 'allreduce', 'reduceScatter', 'scan'), { op: 'mean' }],
        [named('allreduce', 'allgather', 'alltoall'), { into: new Float64Array(2) }],
      ]) {
        await expectSameErrors(some, 'ERR_INVALID_ARGUMENT', options);
      }
      await assert.rejects(communicator.probe({ timeoutMs: 1 }), { code: 'ERR_TIMEOUT' }, 'a refused call has sent');
      communicator.close();
      await expectSameErrors(forms, 'ERR_CLOSED');
    },
  },

  'a blocking call is refused inside an op': {
    async run(world) {
      const forms = formsOf(world, 1 - world.rank);
      for (const form of ['allreduce', 'allreduceSync']) {
        const errors = [];
        const op = (a, b) => {
          errors.push(...forms.map(({ blocking }) => thrownBy(blocking)));
          return a + b;
        };
        const array = Float64Array.of(1, 1);
        await world[form](array, { op });
        assert(errors.length > 0 && array.every((sum) => sum === 2));
        for (const { code, message } of errors)
          assert.match(`${code} ${message}`, /^ERR_INVALID_ARGUMENT .* inside .* op/);
      }
      world.barrierSync();
    },
  },

  "a WebAssembly import communicates, from the module's kind of memory": {
    async run(world) {
      const array = new Float64Array(new WebAssembly.Memory({ initial: 2 }).buffer, 8, 10_000);
      const f = (x) => {
        world.allreduceSync(array.fill(x));
        return array.at(-1);
      };
      const { exports } = new WebAssembly.Instance(new WebAssembly.Module(TWICE), { m: { f } });
      const ranks = world.size;
      assert.equal(exports.g(world.rank + 1), (ranks * ranks * (ranks + 1)) / 2);
    },
  },
};
