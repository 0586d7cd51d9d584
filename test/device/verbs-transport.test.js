import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { now } from '../../dist/base/event-loop.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { carve, pinnedBytes } from '../../dist/mpi/transport/verbs/buffers.js';
import { readMemlock } from '../../dist/verbs/memlock.js';
import { addRequest, INLINE, postSends, SEND, setOperation } from '../../dist/verbs/work-requests.js';
import { runScript } from '../support/process.js';
import { countersMovedBy, detach, expectBytes, fill, KiB, MiB, NIC, outcomes, pattern } from '../support/verbs.js';
import { openRank, openRanks } from '../support/verbs-transport.js';

const SUPPORT = JSON.stringify(new URL('../support/verbs-transport.js', import.meta.url));
const LARGE = 40 * KiB;
const MAX_WINDOW = NIC ? 128 : 32;

function ranks(size, options) {
  const all = openRanks(size, options);
  onTestFinished(() => {
    for (const rank of all) rank.close();
  });
  return all;
}

let seed = 0;
async function transfer(from, to, source, target) {
  fill(source, ++seed);
  const [, { bytes }] = await Promise.all([from.send(to.engine.rank, source), to.recv(from.engine.rank, target)]);
  expect(bytes).toBe(source.byteLength);
  expectBytes(target, source);
}

const small = (from, to) => transfer(from, to, Buffer.alloc(8), Buffer.alloc(8));
const underMemlock = (bytes) => ['prlimit', `--memlock=${bytes}`, 'setpriv', '--bounding-set=-ipc_lock'];
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);

/** Options that put each queue pair of a rank in `pairs`. */
function exposing(pairs) {
  const prepare = (context) => {
    const create = context.createQueuePair.bind(context);
    context.createQueuePair = (...args) => {
      const made = create(...args);
      pairs.push(made.created);
      return made;
    };
  };
  return { prepare };
}

function notReadyAnswers() {
  return Number(readFileSync('/sys/class/infiniband/rxe0/ports/1/hw_counters/rcvd_rnr_err', 'latin1'));
}

describe('messages', () => {
  const lwk = (registration) => (rank) =>
    bootLwk({ device: rank.device, size: '1MiB', remoteAccess: 'read', registration });

  // The last column is how many registrations the sender makes for one large message.
  test.each([
    ['a pool', (rank) => rank.pool(), 0],
    ['a pre-registered LWK', lwk('preregistered'), 0],
    ['an offloading LWK', lwk('offloaded'), 0],
    ['a pool without remote rights', (rank) => rank.pool({ remoteAccess: 'none' }), 1],
    ['a pool without a device', (rank) => rank.pool({ device: undefined }), 1],
    ['ordinary memory', () => ({ alloc: (bytes) => Buffer.alloc(bytes) }), 1],
  ])('of every size arrive from and into %s', async (name, open, registrations) => {
    const [a, b] = ranks(2);
    const [source, target] = [(await open(a)).alloc(LARGE + 9), (await open(b)).alloc(LARGE + 9)];
    for (const bytes of [0, 1, 224, 225, 8 * KiB, 8 * KiB + 1, 32 * KiB, 32 * KiB + 1]) {
      await transfer(a, b, source.subarray(3, 3 + bytes), target.subarray(5, 5 + bytes));
      expect([target[4], target[5 + bytes]]).toEqual([0, 0]);
    }
    const before = a.device.stats();
    const moved = await countersMovedBy(a.device, () => transfer(a, b, source, target));
    const free = name === 'a pool' || name === 'a pre-registered LWK';
    expect(moved).toEqual({ [free ? 'preregisteredBytes' : 'registeredBytes']: source.length });
    expect(a.device.stats()).toMatchObject({
      registrations: before.registrations + registrations,
      deregistrations: before.deregistrations + registrations,
    });
  });

  test('use an open registration that a peer may read, and no other', async () => {
    const [a, b] = ranks(2);
    await small(a, b);
    for (const [remoteAccess, registrations] of [
      ['read', 0],
      ['none', 1],
    ]) {
      const source = Buffer.alloc(LARGE);
      a.device.registerMemory(source, { remoteAccess });
      const before = a.device.stats().registrations;
      await transfer(a, b, source.subarray(100), Buffer.alloc(LARGE - 100));
      expect(a.device.stats().registrations - before).toBe(registrations);
    }
  });

  test('are cut to the message limit, and go between ranks with different eager limits', async () => {
    const prepare = (context) => Object.assign(context.local, { maxMessageBytes: 2 * KiB });
    const [a, b] = ranks(2, (rank) => (rank === 0 ? { eagerLimit: 0, prepare } : { eagerLimit: 64 * KiB }));
    for (const bytes of [0, 1, 2 * KiB + 1, 200 * KiB]) {
      await transfer(a, b, Buffer.alloc(bytes), Buffer.alloc(bytes));
      await transfer(b, a, Buffer.from(new ArrayBuffer(bytes, { maxByteLength: MiB })), Buffer.alloc(bytes));
    }
  });

  test('keep their order when all ranks begin at once, and register nothing afterwards', async () => {
    const all = ranks(3).map((rank) => ({ ...rank, memory: rank.pool() }));
    const sizes = Array.from({ length: 24 }, (_, i) => [4, 9000, 3000, 100][i % 4]);
    const exchange = (self, peer) => {
      const sends = sizes.map((bytes, i) => self.send(peer, fill(self.memory.alloc(bytes), i), 0, { count: i }));
      const receives = sizes.map(async (bytes, i) => {
        const target = self.memory.alloc(bytes);
        expect(await self.recv(peer, target)).toMatchObject({ bytes, count: i });
        expectBytes(target, pattern(bytes, i));
      });
      return [...sends, ...receives];
    };
    const round = () => Promise.all(all.flatMap((self, i) => [1, 2].flatMap((step) => exchange(self, (i + step) % 3))));
    const registrations = () => all.map(({ device }) => device.stats().registrations);
    await round();
    const before = registrations();
    await round();
    expect(registrations()).toEqual(before);
    expect(all.map(({ transport }) => transport.connections)).toEqual([2, 2, 2]);
  });

  test('that flood a sleeping rank are held back, and never find it unready', async () => {
    const [pinned, notReady] = [readMemlock().pinned, notReadyAnswers()];
    const [a, b] = ranks(2);
    const [count, message] = [2000, Buffer.alloc(3 * KiB)];
    let sent = 0;
    const sends = Array.from({ length: count }, (_, i) => a.send(1, message, 0, { count: i }).then(() => sent++));
    for (let before = -1; sent > before || b.engine.flowControl.heldBytes <= 4 * MiB; await sleep(300)) before = sent;
    expect(sent).toBeLessThan(count);
    expect(b.engine.flowControl.heldBytes).toBeLessThan(4 * MiB + MAX_WINDOW * 8 * KiB);
    expect(readMemlock().pinned - pinned).toBeLessThanOrEqual(2 * pinnedBytes(1, MAX_WINDOW));
    // The other way stays open.
    const back = [b.send(0, Buffer.alloc(8)), a.recv(1, Buffer.alloc(8))];
    await Promise.all(back);
    const order = [];
    for (let i = 0; i < count; i++) order.push((await b.recv(0, message)).count);
    await Promise.all(sends);
    expect(order.findIndex((value, i) => value !== i)).toBe(-1);
    expect(notReadyAnswers()).toBe(notReady);
  });

  test('larger than the memlock limit cross in both directions, and match in any order', async () => {
    const { stdout, stderr } = await runScript(
      `import { openRanks } from ${SUPPORT};
       const all = openRanks(2, { eagerLimit: 256 });
       const sizes = [...Array(12).fill(60_000), 1_200_000];
       const source = Buffer.alloc(1_200_100, 'a period of 19 here');
       const part = (tag) => source.subarray(tag, tag + sizes[tag]);
       const results = all.map(async (self, rank) => {
         const sends = sizes.map((_, tag) => self.send(1 - rank, part(tag), tag));
         let right = 0;
         for (let tag = sizes.length - 1; tag >= 0; tag--) {
           const target = Buffer.alloc(sizes[tag]);
           await self.recv(1 - rank, target, tag);
           right += target.equals(part(tag));
         }
         await Promise.all(sends);
         return right;
       });
       console.log(String(await Promise.all(results)));`,
      { prefix: underMemlock(MiB) },
    );
    // It has also ended by itself, with its connections open.
    expect({ stdout, stderr }).toEqual({ stdout: '13,13\n', stderr: '' });
  });

  test('fit in what the program leaves of the memlock limit, long after the ranks have begun', async () => {
    const { stdout, stderr } = await runScript(
      `import { openRanks } from ${SUPPORT};
       import { readMemlock } from './dist/verbs/memlock.js';
       const [a, b] = openRanks(2, { eagerLimit: 256 });
       await Promise.all([a.send(1, Buffer.alloc(8)), b.recv(0, Buffer.alloc(8))]);
       a.pool({ size: ${4 * MiB} - readMemlock().pinned - ${256 * KiB} });
       // Registered whole, it would leave the receiver one page at most.
       const source = Buffer.alloc(${252 * KiB}, 'a period of 19 here');
       const target = Buffer.alloc(source.length);
       await Promise.all([a.send(1, source), b.recv(0, target)]);
       console.log(target.equals(source));`,
      { prefix: underMemlock(4 * MiB) },
    );
    expect({ stdout, stderr }).toEqual({ stdout: 'true\n', stderr: '' });
  });
});

describe('a revocable send', () => {
  /** Polls these ranks alone, with no turn of the event loop, so that the others stand still. */
  function pollUntil(all, isDone) {
    const deadline = now() + 60_000;
    while (!isDone()) {
      for (const { engine } of all) engine.poll();
      if (now() > deadline) expect.fail('it never happened');
    }
  }

  const movedBytes = ({ device }) => device.stats().preregisteredBytes + device.stats().registeredBytes;

  /** Goes on until `a` has exposed its next fragment, of which `b` has heard nothing. */
  function exposeNext(a, b, { request }) {
    const exposed = request.transfer.ref;
    const isNew = () => request.transfer.ref !== undefined && request.transfer.ref !== exposed;
    pollUntil([b, a], isNew);
  }

  /** Goes on until `b` has read the fragment, of which `a` has heard nothing. */
  function readFragment(b) {
    const before = movedBytes(b);
    pollUntil([b], () => movedBytes(b) > before);
  }

  async function connected(options) {
    const [a, b] = ranks(2, options);
    await small(a, b);
    return [a, b];
  }

  test('that is not cancelled goes from its own buffer, with no copy or registration', async () => {
    const [a, b] = await connected();
    const [source, target] = [fill(a.pool().alloc(300 * KiB)), b.pool().alloc(300 * KiB)];
    const { registrations } = a.device.stats();
    const work = () => Promise.all([a.sendRevocable(1, source).done, b.recv(0, target)]);
    expect(await countersMovedBy(a.device, work)).toEqual({ preregisteredBytes: source.length });
    expect(a.device.stats().registrations).toBe(registrations);
    expectBytes(target, source);
  });

  test('that is cancelled before it is matched has exposed nothing, and arrives as it was', async () => {
    const [a, b] = ranks(2);
    const pool = a.pool();
    // The first still waits for the connection.
    for (const seed of [1, 2]) {
      const [source, target] = [fill(pool.alloc(LARGE), seed), Buffer.alloc(LARGE)];
      const copySent = a.sendRevocable(1, source).cancel();
      pool.free(source.fill(0), { detach: false });
      expect(pool.stats().pendingFrees).toBe(0);
      await Promise.all([copySent, b.recv(0, target)]);
      expectBytes(target, pattern(LARGE, seed));
    }
  });

  test.each([
    ['before', 'a pool'],
    ['before', 'ordinary memory'],
    ['after', 'a pool'],
    ['after', 'ordinary memory'],
  ])('that is cancelled %s the read from %s arrives as it was', async (when, memory) => {
    const [a, b] = await connected();
    const pool = a.pool();
    const [source, target] = [fill(memory === 'a pool' ? pool.alloc(LARGE) : Buffer.alloc(LARGE)), Buffer.alloc(LARGE)];
    const [send, receive] = [a.sendRevocable(1, source), b.recv(0, target)];
    exposeNext(a, b, send);
    if (when === 'after') readFragment(b);
    const copySent = send.cancel();
    source.fill(0);
    if (memory === 'a pool') {
      pool.free(source, { detach: false });
      expect(pool.stats().pendingFrees).toBe(1);
    }
    if (when === 'before') {
      readFragment(b);
      expectBytes(target, Buffer.alloc(LARGE));
    }
    expect(await outcomes(send.done, copySent, receive)).toEqual(['ERR_ABORTED', 'ok', 'ok']);
    expectBytes(target, pattern(LARGE));
    expect(pool.stats().pendingFrees).toBe(0);
    await small(a, b);
  });

  test.each([1, 2, 3])('that is cancelled in fragment %i of 3 sends only that one again', async (fragment) => {
    const prepare = ({ registrations }) => Object.assign(registrations, { regionLimit: MiB });
    const [a, b] = await connected({ prepare });
    const [source, target] = [pattern(1200 * KiB), Buffer.alloc(1200 * KiB)];
    const [send, receive] = [a.sendRevocable(1, source), b.recv(0, target)];
    for (let i = 0; i < fragment; i++) exposeNext(a, b, send);
    const stale = send.request.transfer.ref.bytes;
    const copySent = send.cancel();
    source.fill(0);
    await Promise.all([copySent, receive]);
    expectBytes(target, pattern(1200 * KiB));
    expect(movedBytes(b)).toBe(target.length + stale);
  });

  test('that is cancelled lets its pool close, at the cost of one connection at most', async () => {
    const [a, b, c] = ranks(3);
    await Promise.all([small(a, b), small(a, c)]);
    for (const hasRead of [true, false]) {
      const [pool, target] = [a.pool(), Buffer.alloc(LARGE)];
      const [send, receive] = [a.sendRevocable(1, fill(pool.alloc(LARGE))), b.recv(0, target)];
      exposeNext(a, b, send);
      if (hasRead) readFragment(b);
      const copySent = send.cancel();
      pool.close();
      expect(await outcomes(copySent, receive)).toEqual(Array(2).fill(hasRead ? 'ok' : 'ERR_RANK_FAILED'));
      if (hasRead) expectBytes(target, pattern(LARGE));
    }
    await small(a, c);
  });

  test('gives its stale fragment back when the peer fails', async () => {
    const [a, b] = await connected();
    const pool = a.pool();
    const source = pool.alloc(LARGE);
    const [send, receive] = [a.sendRevocable(1, source), b.recv(0, Buffer.alloc(LARGE))];
    exposeNext(a, b, send);
    const copySent = send.cancel();
    pool.free(source, { detach: false });
    b.close();
    expect(await outcomes(copySent, receive)).toEqual(['ERR_RANK_FAILED', 'ERR_CLOSED']);
    expect(pool.stats().pendingFrees).toBe(0);
  });

  test('succeeds if it is discarded, and fails at both ends if its buffer is lost', async () => {
    const [a, b] = await connected();
    const discarded = [a.sendRevocable(1, pattern(LARGE)).done, b.recv(0, Buffer.alloc(9))];
    expect(await outcomes(...discarded)).toEqual(['ok', 'ERR_TRUNCATED']);
    const source = Buffer.alloc(LARGE);
    const lost = [a.sendRevocable(1, source).done, b.recv(0, Buffer.alloc(LARGE))];
    detach(source);
    expect(await outcomes(...lost)).toEqual(['ERR_DETACHED', 'ERR_ABORTED']);
    await small(a, b);
  });
});

describe('progress', () => {
  test('is noted all through a long read', async () => {
    const [a, b] = ranks(2);
    const noteProgress = vi.spyOn(b.engine.endpointOf(0), 'noteProgress');
    const bytes = NIC ? 8 * MiB : 2 * MiB;
    await transfer(a, b, Buffer.alloc(bytes), Buffer.alloc(bytes));
    expect(noteProgress.mock.calls.length).toBeGreaterThanOrEqual(8);
  });

  test('needs no turn of the event loop and no global timer, even to connect or to give up', async () => {
    const { stdout, stderr } = await runScript(
      `import { openRank } from ${SUPPORT};
       import { Timer } from ${JSON.stringify(new URL('../../dist/base/event-loop.js', import.meta.url))};
       const refuse = () => { throw new Error('a global was used'); };
       globalThis.setTimeout = globalThis.setInterval = globalThis.setImmediate = performance.now = refuse;
       const cards = [];
       const fetchCard = (peer, done) => new Timer(() => done(cards[peer]), 'background').start(5);
       const [a, b, c] = [0, 1, 2].map((rank) => openRank(rank, 3, cards, { fetchCard, timeoutMs: 3000 }));
       // One thread stands for two ranks, so each of its turns serves the other rank too.
       const other = new Timer(() => { b.engine.poll(); other.start(1); }, 'background').start(1);
       const [source, target] = [Buffer.alloc(${LARGE}, 'abc'), Buffer.alloc(${LARGE})];
       b.recv(0, target);
       a.sendSync(1, source);
       console.log(target.equals(source));
       b.send(0, Buffer.alloc(${LARGE}, 'xyz'));
       a.recvSync(1, target);
       console.log(target.toString('latin1', 0, 3));
       c.close();
       try { a.sendSync(2, source); } catch ({ code }) { console.log(code); }`,
    );
    expect({ stdout, stderr }).toEqual({ stdout: 'true\nxyz\nERR_TIMEOUT\n', stderr: '' });
  });
});

describe('RMA', () => {
  test.each([
    ['a peer', 1],
    ['the rank itself', 0],
  ])('puts, gets and updates the memory of %s', async (_, peer) => {
    const all = ranks(2);
    const [a] = all;
    const pool = all[peer].pool({ remoteAccess: 'read-write' });
    const memory = pool.alloc(600 * KiB);
    const remote = pool.register(memory);
    const post = (kind, view, operand = 0n, desired = 0n) => a.post(peer, view, { ...remote, kind, operand, desired });
    await Promise.all([a.connect(peer), a.connect(peer)]);
    await post('put', pattern(memory.length));
    expectBytes(memory, pattern(memory.length));
    const copy = Buffer.alloc(memory.length);
    await post('get', copy);
    expectBytes(copy, memory);

    const old = new BigUint64Array(1);
    await post('put', BigUint64Array.of(5n));
    await post('fetchAdd', old, 2n);
    expect(old[0]).toBe(5n);
    await post('compareSwap', old, 7n, 2n ** 64n - 1n);
    expect(old[0]).toBe(7n);
    await post('get', old);
    expect(old[0]).toBe(2n ** 64n - 1n);
  });

  test("that is refused on the rank's own memory fails later RMA there, and no message", async () => {
    const [a, b] = ranks(2);
    await a.connect(0);
    const refused = a.post(0, pattern(8), { kind: 'put', rkey: 1, remoteAddress: 8 });
    expect(await outcomes(refused)).toEqual(['ERR_RANK_FAILED']);
    expect(await outcomes(a.connect(0))).toEqual(['ERR_RANK_FAILED']);
    await Promise.all([small(a, a), small(a, b)]);
  });
});

describe('a failed transfer', () => {
  test('leaves nobody waiting, and the connection in use', async () => {
    const [a, b] = ranks(2);
    expect(await outcomes(a.send(1, pattern(LARGE)), b.recv(0, Buffer.alloc(9)))).toEqual(['ok', 'ERR_TRUNCATED']);

    const target = Buffer.alloc(LARGE);
    const receive = b.recv(0, target);
    detach(target);
    expect(await outcomes(a.send(1, pattern(LARGE)), receive)).toEqual(['ok', 'ERR_DETACHED']);
    await small(a, b);
  });

  test('is reported at both ends if the sender has lost its buffer', async () => {
    const [a, b] = ranks(2);
    const sources = [Buffer.alloc(LARGE), Buffer.alloc(100)];
    const work = [...sources.map((source) => a.send(1, source)), b.recv(0, Buffer.alloc(LARGE))];
    for (const source of sources) detach(source);
    expect(await outcomes(...work)).toEqual(['ERR_DETACHED', 'ERR_DETACHED', 'ERR_ABORTED']);
    await small(a, b);
  });

  test('takes with it the small sends that were to be posted in the same chain', async () => {
    const pairs = [];
    const [a] = ranks(2, (rank) => (rank === 0 ? exposing(pairs) : {}));
    const sends = [1, 2, 3].map((bytes) => a.send(1, Buffer.alloc(bytes)));
    const value = () => {
      throw new Error('refused');
    };
    Object.defineProperty(pairs[0], 'postSends', { value });
    expect(await outcomes(...sends)).toEqual(Array(3).fill('ERR_RANK_FAILED'));
  });

  test('ends the transport if its pool was closed under it', async () => {
    const [a, b] = ranks(2);
    await small(a, b);
    const pool = a.pool();
    const work = [a.send(1, pool.alloc(LARGE)), a.recv(1, Buffer.alloc(1)), b.recv(0, Buffer.alloc(1), 5)];
    pool.close();
    expect(await outcomes(...work)).toEqual(['ERR_QUEUE_PAIR_FAILED', 'ERR_QUEUE_PAIR_FAILED', 'ERR_RANK_FAILED']);
  });
});

describe('a peer', () => {
  test('that is busy answers probes and is waited for, and its thread ends with its worker', async () => {
    const cards = [];
    const a = openRank(0, 2, cards, { timeoutMs: 1000 });
    onTestFinished(() => a.close());
    const threads = () => readdirSync('/proc/self/task').length;
    const gate = new Int32Array(new SharedArrayBuffer(4));
    const source = `
      import { parentPort, workerData } from 'node:worker_threads';
      import { openRank } from ${SUPPORT};
      const b = openRank(1, 2, []);
      parentPort.postMessage(b.transport.card);
      Atomics.wait(workerData, 0, 0);
      for (;;) await b.recv(0, Buffer.alloc(${LARGE}));`;
    const url = new URL(`data:text/javascript,${encodeURIComponent(source)}`);
    const worker = new Worker(url, { workerData: gate, execArgv: [] });
    onTestFinished(() => worker.terminate());
    [cards[1]] = await once(worker, 'message');

    expect(a.transport.lastHeard(1)).toBe(Number.NEGATIVE_INFINITY);
    const asked = now();
    a.transport.probe(1);
    await expect.poll(() => a.transport.lastHeard(1), { timeout: 10_000 }).toBeGreaterThan(asked);
    const send = outcomes(a.send(1, pattern(LARGE)));
    expect(await Promise.race([send, sleep(2000, 'waiting')])).toBe('waiting');
    Atomics.store(gate, 0, 1);
    Atomics.notify(gate, 0);
    expect(await send).toEqual(['ok']);

    const before = threads();
    await worker.terminate();
    await expect.poll(threads, { timeout: 10_000 }).toBeLessThanOrEqual(before - 2);
  });

  test('that is gone, or is of another job, times out with both addresses', async () => {
    const cards = [];
    const all = [0, 1, 2, 3].map((rank) => openRank(rank, 4, cards, { timeoutMs: 300 }));
    onTestFinished(() => {
      for (const rank of all) rank.close();
    });
    all[1].close();
    cards[2] = cards[2].replace(/.{16}$/, '0'.repeat(16));
    cards[3] = 'nonsense';
    const errors = await Promise.all([1, 2, 3].map((peer) => failureOf(all[0].send(peer, Buffer.alloc(1)))));
    expect(errors.map(({ code, rank }) => `${code} ${rank}`)).toEqual([
      'ERR_TIMEOUT 1',
      'ERR_TIMEOUT 2',
      'ERR_PROTOCOL 3',
    ]);
    expect(errors[0].message.match(/[GL]ID \S+ \(queue pair \d+\)/g)).toHaveLength(2);
    expect(all[2].transport.connections).toBe(0);
  });

  test('that sends a bad frame is disconnected and told, and others go on', async () => {
    const pairs = [];
    const [a, b, c] = ranks(3, (rank) => (rank === 1 ? exposing(pairs) : {}));
    await small(a, b);
    const work = [a.send(1, pattern(LARGE)), a.recv(1, Buffer.alloc(1)), b.recv(0, Buffer.alloc(1), 5)].map(failureOf);
    const [zeros] = carve(new ArrayBuffer(64), 64);
    addRequest(0, zeros.address, 64, 0);
    setOperation(SEND, INLINE, 0, 0, 0);
    postSends(pairs[0]);
    expect(await Promise.all(work)).toMatchObject([
      { code: 'ERR_PROTOCOL', rank: 1 },
      { code: 'ERR_PROTOCOL', rank: 1 },
      { code: 'ERR_RANK_FAILED', rank: 0, message: expect.stringContaining('ERR_PROTOCOL') },
    ]);
    await small(c, a);
  });

  test('whose queue pair is gone fails, and gives back the send buffers', async () => {
    const pairs = [];
    const [a, b, c] = ranks(3, (rank) => ({ eagerLimit: 64 * KiB, ...(rank === 1 && exposing(pairs)) }));
    await small(b, a);
    pairs[0].close();
    for (let i = 0; i < 4; i++) await a.send(1, pattern(KiB));
    const last = failureOf(a.send(1, pattern(KiB)));
    await transfer(a, c, Buffer.alloc(KiB), Buffer.alloc(KiB));
    expect(await last).toMatchObject({ code: 'ERR_RANK_FAILED', rank: 1 });
    expect(a.transport.connections).toBe(1);
  });
});

test('a peer that calls while a rank is still in init is served afterwards', async () => {
  const [quick, slow] = ranks(2, (rank) => ({ attachesLater: rank === 1 }));
  const [source, target] = [Buffer.alloc(LARGE, 7), Buffer.alloc(LARGE)];
  const sent = quick.send(1, source);
  await sleep(300);
  slow.attach();
  await Promise.all([sent, slow.recv(0, target)]);
  expectBytes(target, source);
  await small(slow, quick);
});
