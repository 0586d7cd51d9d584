// What becomes of transfers when a deadline comes, a rank pauses or dies, or a receiver falls behind.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { compute, errorOf, KiB, MiB, NEVER_MS, signalRank, sleep } from './scenario-tools.js';

const GRACE_MS = 1000;
const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=64 --max-semi-space-size=1' };
const READY = 99;

const memoryKinds = (world) => [(bytes) => world.alloc(bytes), (bytes) => Buffer.alloc(bytes)];
/** Without the pools, since a sender maps its receiver's. */
const privateBytes = () => KiB * /RssAnon:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1];
const isAll = (buffer, value) => buffer.equals(Buffer.alloc(buffer.length, value));

const timed = { timeoutMs: NEVER_MS };
/** Over verbs, only a sender that has a deadline takes part in its transfer. */
const takingPart = (world) => (world.transport === 'verbs' ? timed : {});
const send = (world, buffer) => world.send(buffer, { to: 0, ...takingPart(world) });

/** Calls of rank 0, each with the half that rank 1 plays, without which it cannot finish. */
const TRANSFERS = {
  recv: { ours: (world, buffer, options) => world.recv(buffer, { from: 1, ...options }), theirs: send },
  recvSync: { ours: (world, buffer, options) => world.recvSync(buffer, { from: 1, ...options }), theirs: send },
  sendrecv: {
    ours: (world, buffer, options) => world.sendrecv(Buffer.alloc(buffer.length), buffer, { to: 1, ...options }),
    theirs: (world, buffer) => world.sendrecv(buffer, Buffer.alloc(buffer.length), { to: 0, ...takingPart(world) }),
  },
  broadcast: {
    ours: (world, buffer, options) => world.broadcast(buffer, { root: 1, ...options }),
    theirs: (world, buffer) => world.broadcast(buffer, { root: 1, ...takingPart(world) }),
  },
};

/** Rank 1 starts its half, and computes until the mark `resume`. Rank 0 then makes a call that matches and times out. */
async function stalledTransfer(world, marks, name) {
  const buffer = Buffer.alloc(64 * KiB, world.rank);
  await world.barrier();
  if (world.rank === 1) {
    const ended = TRANSFERS[name].theirs(world, buffer).catch((error) => error);
    world.send(Buffer.alloc(1), { to: 0, tag: READY });
    marks.computeUntil('resume');
    return { buffer, ended };
  }
  await world.recvNew({ tag: READY });
  const start = performance.now();
  const ended = (async () => TRANSFERS[name].ours(world, buffer, { timeoutMs: 10 }))().catch((error) => error);
  return { buffer, ended, start };
}

function ownPause(name) {
  return {
    async run(world, marks) {
      const { buffer, ended } = await stalledTransfer(world, marks, name);
      if (world.rank === 0) {
        // One pause outlasts the timeout, and another the grace period that then begins.
        compute(30);
        await sleep(5);
        marks.set('resume');
        compute(1.3 * GRACE_MS);
      }
      const result = await ended;
      // The others have a send to give up, or a peer to tell.
      if (result instanceof Error) assert(name !== 'recv' && result.code === 'ERR_TIMEOUT', result);
      else assert(isAll(buffer, 1));
      await world.barrier();
    },
  };
}

function unresponsivePeer(name) {
  return {
    cutsLink: true,
    async run(world, marks) {
      const { buffer, ended, start } = await stalledTransfer(world, marks, name);
      const error = await ended;
      // In shared memory no peer writes to the array of a collective that has a deadline, so there is nothing to stop.
      const keepsLink = name === 'broadcast' && world.transport === 'shm';
      if (world.rank === 1 && keepsLink) return assert.deepEqual([error.code, error.rank], ['ERR_TIMEOUT', 0]);
      if (world.rank === 1) {
        // A collective also hears of rank 0's timeout, and fails with whichever news it reads first.
        const code = name === 'broadcast' && error.code === 'ERR_TIMEOUT' ? 'ERR_TIMEOUT' : 'ERR_RANK_FAILED';
        return assert.deepEqual([error.code, error.rank, world.failedRanks], [code, 0, [0]]);
      }
      assert.equal(error.code, 'ERR_TIMEOUT');
      assert(keepsLink || performance.now() - start >= GRACE_MS, 'the peer had no grace period');
      assert.deepEqual(world.failedRanks, keepsLink ? [] : [1]);
      buffer.fill(7);
      marks.set('resume');
      await sleep(200);
      assert(isAll(buffer, 7), 'a late byte has come');
    },
  };
}

/** Rank 0 starts its sends at the mark `ready`, overwrites each buffer as its send settles, and sets `overwritten`. */
function timedOutSend({ sizes, beforeTimeout = () => {}, receive }) {
  return {
    async run(world, marks) {
      const pairs = memoryKinds(world).flatMap((source) => memoryKinds(world).map((sink) => [source, sink]));
      for (const [round, kinds] of pairs.entries()) {
        const buffers = sizes(world).map((bytes) => kinds[world.rank](bytes));
        const mark = (name) => `${name} ${round}`;
        await world.barrier();
        if (world.rank === 1) {
          await receive(world, buffers, marks, mark);
          for (const [index, buffer] of buffers.entries()) assert(isAll(buffer, index + 1), `${round}: ${index}`);
          continue;
        }
        await marks.sleepUntil(mark('ready'));
        const sends = buffers.map((buffer, index) =>
          world.send(buffer.fill(index + 1), { to: 1, timeoutMs: 5 }).finally(() => buffer.fill(0)),
        );
        beforeTimeout(marks, mark);
        const results = await Promise.allSettled(sends);
        for (const { reason } of results.slice(-2)) assert.equal(reason?.code, 'ERR_TIMEOUT');
        marks.set(mark('overwritten'));
      }
    },
  };
}

const largeFor = (world) => (world.transport === 'shm' ? 4 * MiB : 200 * KiB);

async function receiveAll(world, buffers) {
  for (const buffer of buffers) await world.recv(buffer, { from: 0 });
}

/** Rank 1 sends numbered messages with tag 1, and then one with tag 2. */
async function produce(world, count, marks) {
  const number = new Int32Array(1);
  for (; number[0] < count; number[0]++) await world.send(number, { to: 0, tag: 1 });
  marks.set('sent');
  await world.send(number, { to: 0, tag: 2 });
}

async function consume(world, from, to) {
  const number = new Int32Array(1);
  for (let expected = from; expected < to; expected++) {
    await world.recv(number, { from: 1, tag: 1 });
    assert.equal(number[0], expected);
  }
}

function slowConsumer(source) {
  const COUNT = 100_000;
  return {
    async run(world, marks) {
      if (world.rank === 1) return produce(world, COUNT, marks);
      const standing = world.recvNew({ ...source, tag: 2 });
      for (let taken = 0; taken < 3000; taken += 10) {
        await consume(world, taken, taken + 10);
        await sleep(2);
      }
      assert(!marks.has('sent'), 'the producer was not held back');
      await consume(world, 3000, COUNT);
      await standing;
    },
  };
}

const each = (names, title, make) => Object.fromEntries(names.map((name) => [title(name), make(name)]));

export const SCENARIOS = {
  // It takes 10 s, so it starts first.
  'messages that no receive takes cost their sender its link, and do not fill the heap': {
    env: SMALL_HEAP,
    cutsLink: true,
    async run(world, marks) {
      const call = () => (world.rank === 1 ? produce(world, 2_000_000, marks) : world.recvNew({ from: 1, tag: 2 }));
      assert.equal((await errorOf(call)).code, ['ERR_TOO_LARGE', 'ERR_RANK_FAILED'][world.rank]);
    },
  },

  ...each(
    ['recv', 'sendrecv', 'broadcast'],
    (name) => `computing past the timeout of a ${name} keeps the link`,
    ownPause,
  ),
  ...each(
    Object.keys(TRANSFERS),
    (name) => `a peer that ignores an overdue ${name} cannot write later`,
    unresponsivePeer,
  ),

  'computing past the timeout of a window access keeps the link': {
    async run(world) {
      // Too many steps for the last polls before a timeout to finish.
      const bytes = world.transport === 'shm' ? 100 * MiB : 600 * KiB;
      const window = await world.createWindow(world.alloc(bytes));
      if (world.rank === 0) {
        const accesses = [
          window.put(window.array, { to: 1, timeoutMs: 10 }),
          window.get(window.array, { from: 1, timeoutMs: 10 }),
        ];
        compute(1.3 * GRACE_MS);
        for (const { reason } of await Promise.allSettled(accesses))
          if (reason) assert.equal(reason.code, 'ERR_TIMEOUT');
        await window.put(Buffer.of(9), { to: 1 });
      }
      await window.fence();
      assert.equal(window.array[0], world.rank === 1 ? 9 : 0);
      window.close();
    },
  },

  'a peer that answers within the grace period keeps its link': {
    async run(world, marks) {
      const { buffer, ended } = await stalledTransfer(world, marks, 'recv');
      if (world.rank === 0) await sleep(GRACE_MS / 5).then(() => marks.set('resume'));
      assert.ifError((await ended)?.code);
      assert(isAll(buffer, 1));
    },
  },

  'a send is not copied unless its deadline comes': {
    async run(world, marks) {
      const BYTES = 32 * MiB;
      for (const [round, make] of memoryKinds(world).entries()) {
        const buffer = make(BYTES).fill(1);
        await world.barrier();
        if (world.rank === 1) {
          await marks.sleepUntil(`measured ${round}`);
          await receiveAll(world, [buffer, buffer]);
          await world.sendrecv(Buffer.alloc(1), buffer, { to: 0, from: 0 });
          continue;
        }
        const [before, poolBytes] = [privateBytes(), world.pool.stats().size];
        const sends = Promise.all([
          world.send(buffer, { to: 1, timeoutMs: NEVER_MS }),
          world.send(buffer, { to: 1, signal: new AbortController().signal }),
          world.sendrecv(buffer, Buffer.alloc(1), { to: 1, from: 1, timeoutMs: NEVER_MS }),
        ]);
        await sleep(20);
        assert(privateBytes() - before < BYTES / 2, 'the process has grown');
        marks.set(`measured ${round}`);
        await sends;
        assert(privateBytes() - before < BYTES / 2, 'the process has grown');
        assert.equal(world.pool.stats().size, poolBytes);
      }
    },
  },

  'a queued send that has timed out delivers its original bytes': timedOutSend({
    // More than the widest window.
    sizes: (world) => [...Array(150).fill(8000), largeFor(world), 40, 8000],
    async receive(world, buffers, marks, mark) {
      marks.set(mark('ready'));
      marks.computeUntil(mark('overwritten'));
      await receiveAll(world, buffers);
    },
  }),

  'an unmatched send that has timed out delivers its original bytes': timedOutSend({
    sizes: (world) => [20_000, largeFor(world)],
    async receive(world, buffers, marks, mark) {
      marks.set(mark('ready'));
      await marks.sleepUntil(mark('overwritten'));
      await receiveAll(world, buffers);
    },
  }),

  'a matched send that has timed out delivers its original bytes': timedOutSend({
    // Over TCP, it has to be more than the kernel takes.
    sizes: (world) => [world.transport === 'tcp' ? 48 * MiB : largeFor(world), largeFor(world)],
    beforeTimeout: (marks, mark) => marks.computeUntil(mark('matched')),
    async receive(world, buffers, marks, mark) {
      marks.set(mark('ready'));
      await world.probe({ from: 0 });
      const receives = buffers.map((buffer) => world.recv(buffer, { from: 0 }));
      marks.set(mark('matched'));
      marks.computeUntil(mark('overwritten'));
      await Promise.all(receives);
    },
  }),

  'a send to a dead rank fails, whenever the death is seen': {
    ranks: 5,
    killed: [1, 2, 3, 4],
    async run(world, marks) {
      if (world.rank > 0) {
        await world.sendValue(process.pid, { to: 0 });
        await marks.sleepUntil('all known');
        marks.set(`deaf ${world.rank}`);
        compute(NEVER_MS);
      }
      const pids = [];
      for (let from = 1; from < world.size; from++) pids[from] = (await world.recvValue({ from })).value;
      marks.set('all known');
      const kill = (rank) => {
        marks.computeUntil(`deaf ${rank}`);
        signalRank(pids[rank], 'SIGKILL');
      };
      const large = memoryKinds(world).map((make) => make(MiB));
      const sendsFail = (rank, buffers = large) =>
        Promise.all(
          buffers
            .flatMap((buffer) => [
              world.send(buffer, { to: rank }),
              world.send(buffer, { to: rank, ...timed }),
              world.sendValue(buffer, { to: rank }),
              world.sendrecv(buffer, Buffer.alloc(1), { to: rank, from: null }),
            ])
            .map((call) => assert.rejects(call, { code: 'ERR_RANK_FAILED', rank })),
        );
      const small = Buffer.alloc(8000);

      // It dies with sends in flight, and others queued behind a full ring.
      marks.computeUntil('deaf 1');
      const inFlight = sendsFail(1);
      const filling = Promise.allSettled(Array.from({ length: 100 }, () => world.send(small, { to: 1 })));
      const queued = sendsFail(1, [small]);
      kill(1);
      await Promise.all([inFlight, filling, queued]);

      // It is dead, and this rank has had no chance to see that.
      kill(2);
      compute(200);
      await sendsFail(2);

      // The event loop sees the death just before the send, while other traffic keeps the engine awake.
      kill(3);
      compute(200);
      const racing = nextTurn().then(() => sendsFail(3));
      while (!world.failedRanks.includes(3)) await world.sendrecv(Buffer.of(1), Buffer.alloc(1), { to: 0, from: 0 });
      await racing;

      kill(4);
      while (!world.failedRanks.includes(4)) await sleep(5);
      await sendsFail(4, [...large, small, Buffer.alloc(0)]);
    },
  },

  'a slow consumer with a standing receive from its producer holds it back': slowConsumer({ from: 1 }),
  'a slow consumer with a standing receive from any rank holds its producer back': slowConsumer({}),

  'a message is received from behind more unexpected ones than the budget takes': {
    async run(world, marks) {
      const COUNT = 30_000;
      if (world.rank === 1) return produce(world, COUNT, marks);
      await sleep(500);
      assert(!marks.has('sent'), 'the producer was not held back');
      // The program has begun on its backlog, and then stands still.
      const last = world.recvNew({ from: 1, tag: 2 });
      await consume(world, 0, 1);
      await last;
      await consume(world, 1, COUNT);
    },
  },

  'a message is received from behind a backlog while the program receives those of others': {
    async run(world, marks) {
      const COUNT = 30_000;
      if (world.rank === 1) return produce(world, COUNT, marks);
      let arrived = false;
      const last = world.recvNew({ from: 1, tag: 2 }).finally(() => {
        arrived = true;
      });
      for (let naps = 0; !arrived; naps++) {
        await world.sendrecv(Buffer.alloc(8), Buffer.alloc(8), { to: 0, from: 0 });
        await sleep(5);
        assert(naps < 2000, 'the producer stays held back');
      }
      await last;
      await consume(world, 0, COUNT);
    },
  },

  'a collective that times out keeps the link to a peer that holds our messages back': {
    async run(world, marks) {
      const backlog = Array.from({ length: 700 }, () => Buffer.alloc(8 * KiB));
      if (world.rank === 1) {
        await marks.sleepUntil('timed out');
        await receiveAll(world, backlog);
        await assert.rejects(world.broadcast(Buffer.alloc(MiB)), { code: 'ERR_TIMEOUT', rank: 0 });
      } else {
        const sends = backlog.map((buffer) => world.send(buffer, { to: 1 }));
        await assert.rejects(world.broadcast(Buffer.alloc(MiB), { timeoutMs: 100 }), { code: 'ERR_TIMEOUT' });
        marks.set('timed out');
        await Promise.all(sends);
      }
      await world.barrier();
    },
  },

  'a collective with a timeout does not wait for its peer once its world closes': {
    async run(world, marks) {
      await world.barrier();
      if (world.rank === 1) return marks.sleepUntil('timed out');
      const broadcast = world.broadcast(Buffer.alloc(MiB), { timeoutMs: 100 });
      world.close();
      await assert.rejects(broadcast, { code: 'ERR_CLOSED' });
      marks.set('timed out');
    },
  },

  'messages to oneself are refused before they fill the heap': {
    ranks: 1,
    env: SMALL_HEAP,
    async run(world) {
      const byte = Buffer.alloc(1);
      const flood = async () => {
        for (let tag = 0; tag < 2_000_000; tag++) await world.send(byte, { to: 0, tag });
      };
      await assert.rejects(flood, { code: 'ERR_TOO_LARGE' });
      await world.recv(byte);
      await world.send(byte, { to: 0 });
    },
  },
};
