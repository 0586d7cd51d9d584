// On a NIC, our share of a message's latency is its native calls, doorbells and completions. This counts them where the
// library meets the real device.
import { describe, expect, onTestFinished, test } from 'vitest';
import { core } from '../../dist/base/core-addon.js';
import { serveEvents } from '../../dist/base/event-loop.js';
import { verbs } from '../../dist/verbs/addon.js';
import { INLINE } from '../../dist/verbs/work-requests.js';
import { expectBytes, fill, KiB, openRig, outcomes } from '../support/verbs.js';
import { openRanks } from '../support/verbs-transport.js';

const [ROW, FLAGS] = [11, 5];
const CLASSES = ['Context', 'MemoryRegion', 'CompletionQueue', 'QueuePair', 'SharedReceiveQueue', 'DatagramPort'];

function replace(object, name, value) {
  const original = object[name];
  object[name] = value;
  onTestFinished(() => {
    object[name] = original;
  });
}

/** For all that is opened from now on. The result runs `work`, and gives its counts for each of its `messages`. */
function startCounting() {
  let counts = {};
  const add = (name, amount = 1) => {
    counts[name] = (counts[name] ?? 0) + amount;
  };
  function note(method, [table, rows], result) {
    if (method === 'poll') add(result === 0 ? 'emptyPolls' : 'completions', result || 1);
    else add(method === 'postSends' ? 'doorbells' : method);
    for (let row = 0; method === 'postSends' && row < rows; row++) {
      add(table[row * ROW + FLAGS] & INLINE ? 'inlineRequests' : 'otherRequests');
    }
  }
  for (const name of CLASSES) {
    const Original = verbs()[name];
    class Counted extends Original {}
    for (const method of Object.getOwnPropertyNames(Original.prototype).filter((each) => each !== 'constructor')) {
      const value = function (...args) {
        const result = Original.prototype[method].apply(this, args);
        note(method, args, result);
        return result;
      };
      Object.defineProperty(Counted.prototype, method, { value });
    }
    replace(verbs(), name, Counted);
  }
  for (const name of ['copyBetweenAddresses', 'copyFromView', 'copyToView', 'copyBetweenViews', 'addressOf']) {
    const original = core()[name];
    replace(core(), name, (...args) => {
      add('coreCalls');
      return original(...args);
    });
  }
  return async (messages, work) => {
    counts = {};
    await work();
    return Object.fromEntries(Object.entries(counts).map(([name, count]) => [name, count / messages]));
  };
}

/** How often a rank polls in vain, or goes to sleep, depends on how long it waits. */
const withoutWaiting = ({ emptyPolls, arm, takeNotification, ...counts }) => counts;

async function repeat(times, work) {
  for (let i = 0; i < times; i++) await work(i);
}

describe("a user's queue pair", () => {
  test('a small write from the pool is one inline request', async () => {
    const count = startCounting();
    const { a, pool } = openRig();
    const [source, target] = [fill(pool.alloc(64)), pool.alloc(64)];
    const remote = pool.register(target);
    const counts = await count(20, () => repeat(20, () => a.write(source, remote)));
    expect(withoutWaiting(counts)).toEqual({ doorbells: 1, inlineRequests: 1, completions: 1 });
    expectBytes(target, source);
  });

  test('so is a small send, and its receive is one more call', async () => {
    const count = startCounting();
    const { a, b, pool } = openRig();
    const [source, target] = [fill(pool.alloc(64)), pool.alloc(64)];
    const counts = await count(20, () => repeat(20, () => Promise.all([b.recv(target), a.send(source)])));
    expect(withoutWaiting(counts)).toEqual({ doorbells: 1, inlineRequests: 1, postReceives: 1, completions: 2 });
    expectBytes(target, source);
  });

  test('after the first four, small writes share a doorbell and a completion among 16', async () => {
    const count = startCounting();
    const { a, pool } = openRig();
    const [source, target] = [fill(pool.alloc(100 * KiB)), pool.alloc(100 * KiB)];
    const remote = pool.register(target);
    const write = (_, i) => a.write(source.subarray(i * KiB, (i + 1) * KiB), remote, { remoteOffset: i * KiB });
    const counts = await count(1, () => Promise.all(Array.from({ length: 100 }, write)));
    expect(withoutWaiting(counts)).toEqual({ doorbells: 4 + 6, otherRequests: 100, completions: 4 + 6 });
    expectBytes(target, source);
  });

  test('unsignalled writes resolve before a send that has no receive', async () => {
    const { a, b, pool } = openRig();
    const [source, target] = [fill(pool.alloc(8)), pool.alloc(8)];
    const writes = Array.from({ length: 9 }, () => a.write(source, pool.register(target)));
    const send = a.send(source);
    await Promise.all(writes);
    await Promise.all([send, b.recv(target)]);
    expectBytes(target, source);
  });

  test('gathered writes leave during each blocking call, when no microtask runs', async () => {
    const { a, pool } = openRig();
    const target = pool.alloc(1);
    const writes = [];
    for (const burst of [5, 1, 1]) {
      for (let i = 0; i < burst; i++) writes.push(a.write(Uint8Array.of(writes.length + 1), pool.register(target)));
      for (let naps = 0; naps < 500 && target[0] !== writes.length; naps++) serveEvents(10);
      expect(target[0]).toBe(writes.length);
    }
    await Promise.all(writes);
  });

  test('in a chain that fails, the writes before the bad one succeed', async () => {
    const { a, pool } = openRig();
    const [source, remote] = [fill(pool.alloc(8)), pool.register(pool.alloc(8))];
    const bad = { ...remote, rkey: remote.rkey ^ 0x55 };
    const writes = Array.from({ length: 12 }, (_, i) => a.write(source, i === 9 ? bad : remote));
    const failed = Array(2).fill('ERR_QUEUE_PAIR_FAILED');
    expect(await outcomes(...writes)).toEqual([...Array(9).fill('ok'), 'ERR_REMOTE_ACCESS', ...failed]);
  });
});

describe('two ranks', () => {
  async function openPair(bytes) {
    const count = startCounting();
    const [first, second] = openRanks(2);
    onTestFinished(() => {
      for (const rank of [first, second]) rank.close();
    });
    const [ping, pong] = [fill(first.pool().alloc(bytes)), second.pool().alloc(bytes)];
    async function roundTrip() {
      await Promise.all([second.recv(0, pong), first.send(1, ping)]);
      await Promise.all([first.recv(1, ping), second.send(0, pong)]);
    }
    await repeat(16, roundTrip);
    expectBytes(pong, ping);
    return { first, count, perMessage: () => count(128, () => repeat(64, roundTrip)).then(withoutWaiting) };
  }

  test('an empty poll is one native call', async () => {
    const { first, count } = await openPair(8);
    while (first.engine.poll());
    const counts = await count(100, () => {
      for (let i = 0; i < 100; i++) first.engine.poll();
    });
    expect(counts).toEqual({ emptyPolls: 1 });
  });

  // One inline frame in 16 is signalled, and receive buffers go back 8 at a time. A rendezvous is an RTS, a read and a FIN.
  test.each([
    [8, { doorbells: 1, inlineRequests: 1, completions: 1 + 1 / 16, postReceives: 1 / 8 }],
    [4 * KiB, { doorbells: 1, otherRequests: 1, completions: 2, postReceives: 1 / 8, coreCalls: 2 }],
    [64 * KiB, { doorbells: 3, inlineRequests: 2, otherRequests: 1, completions: 3, postReceives: 2 / 8 }],
  ])('a message of %i bytes between pools', async (bytes, expected) => {
    const { perMessage } = await openPair(bytes);
    // The last completions of one run of messages fall in the next.
    const about = Object.entries(expected).map(([name, count]) => [name, expect.closeTo(count, 1)]);
    expect(await perMessage()).toEqual(Object.fromEntries(about));
  });
});
