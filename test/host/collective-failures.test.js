import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Handler } from '../../dist/mpi/core/active-messages.js';
import { GRACE_MS } from '../../dist/mpi/core/cancel.js';
import { collectGarbage } from '../support/process.js';
import { withSimulation } from '../support/simulation.js';

const ints = (count) => new Int32Array(count);

async function expectRecovery({ run, drain, ranks, holding, transferring }) {
  const sums = await run(async (world) => {
    const one = Int32Array.of(1);
    await world.allreduce(one);
    return one[0];
  });
  expect(sums).toEqual(ranks.map(() => ranks.length));
  await drain();
  expect([holding(), transferring()]).toEqual([[], []]);
}

const PLACES = [
  ['by messages', undefined],
  ['in shared memory', () => 0],
  ['in two levels', (rank) => Math.floor(rank / 3)],
];

describe.each(PLACES)('%s, ranks that disagree', (_place, hostOf) => {
  const uneven = (size, odd) => Array.from({ length: size }, (_, rank) => (rank === (odd ? 1 : 0) ? 2 : 1));
  const allgatherUneven = (world, odd) => {
    const counts = uneven(world.size, odd);
    return world.allgather(ints(counts[world.rank]), { into: ints(world.size + 1), counts });
  };
  // What differs, a call that differs in it on the odd rank, the two values, and whether every rank must reject.
  test.each([
    ['collective', (w, odd) => (odd ? w.barrier() : w.allreduce(ints(40))), ['barrier', 'allreduce'], true],
    ['collective', (w, odd) => (odd ? w.dup() : w.split({ color: 0 })), ['dup', 'split'], true],
    ['collective', (w, odd) => w.scan(ints(4), { exclusive: odd }), ['exclusive scan', 'has scan'], false],
    ['collective', (w, odd) => (odd ? w.reduce(ints(40)) : w.broadcast(ints(40))), ['reduce', 'broadcast'], false],
    ['root', (w, odd) => w.broadcast(ints(40), { root: odd ? 0 : 1 }), ['has 0', 'has 1'], false],
    ['root', (w, odd) => w.reduce(ints(40), { root: odd ? 1 : 0 }), ['has 0', 'has 1'], false],
    ['type', (w, odd) => w.allreduce(odd ? new Float32Array(4) : ints(4)), ['Float32Array', 'Int32Array'], true],
    ['op', (w, odd) => w.allreduce(ints(40), { op: odd ? Math.max : 'max' }), ['a function', 'has max'], true],
    ['count', (w, odd) => w.allreduce(ints(odd ? 0 : 3)), ['has 0', 'has 3'], true],
    ['count', (w, odd) => w.allreduce(ints(odd ? 50_000 : 3)), ['has 50000', 'has 3'], true],
    [
      'count',
      (w, odd) => w.gather(ints(odd ? 3 : 2), { into: ints(w.size * (odd ? 3 : 2)) }),
      ['has 3', 'has 2'],
      false,
    ],
    ['count', (w, odd) => ((a) => w.alltoall(a, { into: a }))(ints(w.size * (odd ? 3 : 2))), ['has 3', 'has 2'], true],
    ['counts', allgatherUneven, ['differently'], true],
  ])('on the %s are told so (%#)', async (what, call, values, everyRank) => {
    for (const size of [2, 3, 4, 7, 16]) {
      for (const odd of new Set([0, 1, size - 1])) {
        await withSimulation(size, { hostOf, seed: size + odd, eagerLimit: odd === 1 ? 0 : 64 }, async (simulation) => {
          const outcomes = await simulation.errors(async (world) => {
            await simulation.dawdle();
            await call(world, world.rank === odd);
          });
          const errors = outcomes.filter(Boolean);
          expect(errors.length).toBeGreaterThanOrEqual(everyRank ? size : 1);
          for (const { code, message } of errors) {
            expect(code).toBe('ERR_MISMATCH');
            expect(message).toMatch(new RegExp(`on the ${what}\\b.*rank \\d+ .*rank \\d+ `));
            for (const part of [`rank ${odd} `, ...values]) expect(message).toContain(part);
          }
          await expectRecovery(simulation);
        });
      }
    }
  });

  test.each([
    ['only send', (world) => world.broadcast(ints(40), { root: world.rank })],
    ['only receive', (world) => world.broadcast(ints(40), { root: (world.rank + 2) % 5 })],
  ])('are found out when they all %s', (_, call) =>
    withSimulation(5, { hostOf }, async (simulation) => {
      expect((await simulation.errors(call)).map((error) => error?.code)).toEqual(Array(5).fill('ERR_MISMATCH'));
      await expectRecovery(simulation);
    }),
  );

  test('fail a rank that enters later, and leave the collectives around alone', () =>
    withSimulation(6, { hostOf }, async (simulation) => {
      const calls = (world) => [world.barrier(), world.allreduce(ints(world.rank === 1 ? 41 : 40)), world.barrier()];
      const early = simulation.ranks.slice(0, 5).map((world) => Promise.allSettled(calls(world)));
      await simulation.drain();
      const outcomes = await Promise.all([...early, Promise.allSettled(calls(simulation.ranks[5]))]);
      for (const own of outcomes) {
        expect(own.map(({ reason }) => reason?.code)).toEqual([undefined, 'ERR_MISMATCH', undefined]);
      }
      await expectRecovery(simulation);
    }));

  test('leave their tag fit for use when the numbers wrap', () =>
    withSimulation(4, { hostOf }, async (simulation) => {
      await simulation.errors((world) => world.allreduce(ints(world.rank)));
      await simulation.drain();
      for (const tag of [2 ** 29, 2 ** 30, 3 * 2 ** 29, 2 ** 31 - 1]) {
        for (const { collectives } of simulation.ranks) collectives.nextTag = tag;
        await expectRecovery(simulation);
      }
      expect(simulation.ranks[0].collectives.nextTag).toBe(0);
      await expectRecovery(simulation);
    }));
});

test('a failure in a new communicator reaches a rank that is still making it', () =>
  withSimulation(4, { eagerLimit: 4096 }, async ({ ranks, transports, drain }) => {
    // The last message of rank 3's dup comes from rank 1, which closes before it could pass an error on.
    transports[3].connectionTo(1).pause(true);
    const making = ranks.map((world) => world.dup());
    const [first, second] = await Promise.all(making.slice(0, 3));
    second.close();
    const broken = first.barrier();
    first.close();
    await expect(broken).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    await drain();
    const early = await Promise.race([making[3], 'still making']);
    expect(early).toBe('still making');
    transports[3].connectionTo(1).pause(false);
    await expect((await making[3]).barrier()).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  }));

test.each(['open', 'closed'])(
  'a communicator that one rank gave up making closes on the others, with its parent %s',
  (state) =>
    withSimulation(2, { eagerLimit: 4096 }, async ({ transports, run, drain }) => {
      const controller = new AbortController();
      const parents = await run((world) => world.dup());
      transports[0].connectionTo(1).pause(true);
      const cancelled = parents[0].dup({ signal: controller.signal }).catch(({ code }) => code);
      const made = await parents[1].dup();
      if (state === 'closed') parents[1].close();
      const waits = Promise.allSettled([made.barrier(), made.recv(ints(1), { from: 0 })]);
      controller.abort();
      transports[0].connectionTo(1).pause(false);
      expect(await cancelled).toBe('ERR_ABORTED');
      await drain();
      const error = {
        code: 'ERR_ABORTED',
        rank: 0,
        message: expect.stringContaining('another rank failed to make it'),
      };
      await expect(made.send(ints(1), { to: 0 })).rejects.toMatchObject(error);
      expect(await waits).toMatchObject([{ reason: error }, { reason: error }]);
      await run(async (world) => (await world.dup()).barrier());
    }),
);

test.each(PLACES.slice(0, 2))('%s, old failures are forgotten, and a collective under way still works', (_, hostOf) =>
  withSimulation(3, { hostOf }, async (simulation) => {
    const failOne = async () => new WeakRef((await simulation.errors((world) => world.allreduce(ints(world.rank))))[0]);
    const first = await failOne();
    const straddling = simulation.run(async (world) => {
      const calls = [world.allreduce(Int32Array.of(1))];
      for (let i = 0; i < 600; i++) calls.push(world.allreduce(ints(world.rank)));
      return (await Promise.allSettled(calls)).filter(({ status }) => status === 'fulfilled').length;
    });
    expect(await straddling).toEqual([1, 1, 1]);
    for (let i = 0; i < 600; i++) await failOne();
    await expectRecovery(simulation);
    await collectGarbage();
    expect(first.deref()).toBeUndefined();
  }),
);

test.each(PLACES)("%s, an exception in a user's function fails every rank", (_, hostOf) =>
  withSimulation(7, { hostOf, eagerLimit: 0 }, async (simulation) => {
    const cause = new Error('no luck');
    const opOf = (rank) => (a, b) => {
      if (rank === 3) throw cause;
      return a + b;
    };
    const errors = await simulation.errors((world) => world.allreduce(ints(50), { op: opOf(world.rank) }));
    for (const error of errors) {
      expect(error).toMatchObject({ code: 'ERR_OPERATOR', rank: 3, message: expect.stringContaining('no luck') });
    }
    expect(errors[3].cause).toBe(cause);
    await expectRecovery(simulation);
  }),
);

const detach = (array) => structuredClone(array.buffer, { transfer: [array.buffer] });
test.each([
  ['an array is detached', 'ERR_DETACHED', detach, undefined, 1000],
  ['an array is detached, in shared memory', 'ERR_DETACHED', detach, () => 0, 100_000],
  ['the pool of its scratch closes', 'ERR_CLOSED', (_, pool) => pool.close(), undefined, 1000],
])('an allreduce fails if %s', (_, code, spoil, hostOf, count) =>
  withSimulation(4, { hostOf }, async ({ ranks, pool }) => {
    const arrays = ranks.map(() => ints(count));
    const calls = ranks.map((world) => world.allreduce(arrays[world.rank]));
    spoil(arrays[2], pool);
    expect((await Promise.allSettled(calls)).map(({ reason }) => reason?.code)).toEqual(Array(4).fill(code));
  }),
);

describe('dead ranks', () => {
  test.each(PLACES)('%s, fail a collective on all the others, whenever they die', async (_, hostOf) => {
    for (let seed = 0; seed < 40; seed++) {
      const size = 3 + (seed % 11);
      await withSimulation(size, { seed, hostOf }, async (simulation) => {
        const { ranks, errors, kill, dawdle, drain, transports, transferring } = simulation;
        const dead = seed % size;
        const outcome = errors(async (world) => {
          for (;;) await world.allreduce(ints(seed % 2 ? 1 : hostOf === undefined ? 100 : 50_000));
        });
        for (let i = 0; i < seed % 7; i++) await dawdle();
        kill(dead, [(dead + 1) % size, ...transports[dead].peers]);
        await Promise.race([outcome, sleep(2 * GRACE_MS)]);
        await drain();
        // The others may have finished a collective in which one rank still needs the dead one. Only its probe tells it.
        for (const { rank, runtime, collectives } of ranks) {
          if (runtime.engine.endpointOf(dead).waits === 0) continue;
          expect(collectives.nextTag).toBeLessThan(Math.max(...ranks.map((each) => each.collectives.nextTag)));
          transports[rank].probe(dead);
        }
        for (const error of await outcome) expect(error).toMatchObject({ code: 'ERR_RANK_FAILED', rank: dead });
        await drain();
        expect(transferring()).toEqual([]);
      });
    }
  });

  test('are passed by, even where they cut off every short way', () =>
    withSimulation(32, {}, async ({ ranks, kill, drain }) => {
      // Rank 13 has sent all that it can before the deaths, so it hears of them only through rank 0's collective error.
      const waiting = ranks[13].barrier().catch((error) => error);
      await drain();
      for (const { rank } of ranks) if (rank !== 0 && rank !== 13) kill(rank, []);
      kill(31, [0]);
      const error = await ranks[0].barrier().catch((thrown) => thrown);
      expect([error.code, (await waiting).rank]).toEqual(['ERR_RANK_FAILED', 31]);
    }));

  test.each(PLACES)('%s, leave a communicator without them at work', (_, hostOf) =>
    withSimulation(6, { hostOf }, async ({ run, kill }) => {
      const parts = await run((world) => world.split({ color: world.rank % 2 }));
      kill(3);
      const outcomes = await Promise.allSettled(parts.map((part) => part.barrier()));
      expect(outcomes.map(({ reason }) => reason?.rank)).toEqual([undefined, 3, undefined, 3, undefined, 3]);
    }),
  );
});

test.each([
  ['', 0],
  ['null', 0],
  ['["ERR_X","text",9,false]', 0],
  ['["ERR_X","text",0,false]', 2 ** 31],
  ['["x","text",0,false]', 0],
  ['x'.repeat(9000), 0],
])('a malformed collective error ends the link to its sender (%#)', (text, tag) =>
  withSimulation(3, {}, async ({ engines, drain }) => {
    engines[1].sendActive(0, Handler.CollectiveError, 1, tag, Buffer.from(text));
    await drain();
    expect(engines[0].ended.map(({ error }) => error)).toMatchObject([{ code: 'ERR_PROTOCOL', rank: 1 }]);
  }),
);

describe('bad arguments are refused before anything is sent', () => {
  const shared = ints(8);
  test.each([
    [(w) => w.broadcast([1]), /typed array/],
    [(w) => w.broadcast(ints(1), { root: 2 }), /from 0 to 1 for root/],
    [(w) => w.broadcast(ints(1), 1), /an object/],
    [(w) => w.allreduce(ints(1), { root: 0 }), /no option 'root'/],
    [(w) => w.allreduce(ints(1), { op: 'mean' }), /'sum', 'prod'/],
    [(w) => w.allreduce(new Float64Array(1), { op: 'xor' }), /Float64Array has/],
    [(w) => w.allreduce(ints(2), { into: ints(3) }), /2 elements in into/],
    [(w) => w.reduce(ints(2), { into: new Uint32Array(2) }), /one type/],
    [(w) => w.allreduce(shared.subarray(0, 4), { into: shared.subarray(3, 7) }), /partly overlap/],
    [(w) => w.alltoall(shared.subarray(0, 4), { into: shared.subarray(0, 6), recvCounts: [2, 4] }), /4 elements/],
    [(w) => w.alltoall(shared.subarray(0, 4), { into: shared.subarray(2, 6) }), /partly overlap/],
    [(w) => w.allgather(shared.subarray(4), { into: shared }), /partly overlap/],
    [(w) => w.scan(ints(1), { exclusive: 1 }), /exclusive/],
    [(w) => w.gather(ints(1)), /for into/],
    [(w) => w.scatter(null, { into: ints(1) }), /for buffer/],
    [(w) => w.scatter(null, { root: 1, into: ints(1), counts: [2, 1] }), /2 elements in into/],
    [(w) => w.reduceScatter(ints(3), { into: ints(1) }), /do not divide.* in counts/],
    [(w) => w.alltoall(ints(2), { into: ints(3) }), /into do not divide.* in recvCounts/],
    [(w) => w.allgather(ints(1), { into: ints(2), counts: [1] }), /2 counts/],
    [(w) => w.allgather(ints(1), { into: ints(0), counts: [1, -1] }), /counts\[1\]/],
    [(w) => w.alltoall(ints(2), { into: ints(2), sendCounts: [2, 0] }), /sends itself 2/],
    [(w) => w.split({}), /color/],
    [(w) => w.split({ color: 0, key: 0.5 }), /key/],
  ])('%s', (call, message) =>
    withSimulation(2, {}, async (simulation) => {
      await expect(call(simulation.ranks[0])).rejects.toMatchObject({
        code: expect.stringMatching(/^ERR_(INVALID_ARGUMENT|UNKNOWN_OPTION)$/),
        message: expect.stringMatching(message),
      });
      expect(simulation.transports[0].sent).toEqual({ eager: 0, rts: 0 });
      await expectRecovery(simulation);
    }),
  );
});
