// Two real shared-memory transports in one process. Rank 1 writes garbage, and rank 0 must take it or close the link.
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RdmaError } from '../../dist/index.js';
import { Header } from '../../dist/mpi/collectives/shared/areas.js';
import { Handler } from '../../dist/mpi/core/active-messages.js';
import { Slot } from '../../dist/mpi/transport/shm/channel.js';
import {
  formatCard,
  helloMessage,
  parseCard,
  regionMessage,
  TABLE_REGION,
} from '../../dist/mpi/transport/shm/control.js';
import { At, Bytes, SharedMemory } from '../../dist/mpi/transport/shm/segment.js';
import { damagedBytes, damagedText, double, runs, word } from '../support/fuzz.js';
import { endShmPair, openShmPair } from '../support/shm-pair.js';

const LARGE = 100_000;
const PROTOCOL = { code: 'ERR_PROTOCOL', rank: 1 };

/** Runs `spoil` on two connected ranks, and returns rank 0's verdict on rank 1. All that `track` gets must settle. */
async function verdictAfter(spoil) {
  const ranks = await openShmPair();
  const [us, them] = ranks;
  const tracked = [];
  const track = (promise) => tracked.push(promise.then(() => {}).catch((error) => error));
  try {
    await spoil({ us, them, track });
    for (let turn = 0; turn < 3; turn++) {
      us.engine.progress();
      await nextTurn();
    }
    const verdict = us.engine.endpointOf(1).error;
    // Rank 1 does not know what was written in its name, so it may be the one to refuse our answer.
    const refused = verdict?.code === 'ERR_RANK_FAILED' && them.engine.endpointOf(0).error?.code === 'ERR_PROTOCOL';
    return refused ? undefined : verdict;
  } finally {
    endShmPair(ranks);
    for (const error of await Promise.all(tracked)) if (error !== undefined) expect(error).toBeInstanceOf(RdmaError);
    for (const { pool } of ranks) pool.close();
  }
}

/** Checks each verdict, and that the inputs fell on both sides. */
async function fuzz(count, input, spoil) {
  const seen = new Set();
  const property = fc.asyncProperty(input, async (value) => {
    const verdict = await verdictAfter((rig) => spoil(rig, value));
    if (verdict !== undefined) expect(verdict).toMatchObject(PROTOCOL);
    seen.add(verdict?.code);
  });
  await fc.assert(property, runs(count));
  expect(seen).toEqual(new Set([undefined, 'ERR_PROTOCOL']));
}

const slotDamage = fc.array(
  fc.oneof(
    fc.tuple(fc.constant('words'), fc.integer({ min: 1, max: 14 }), word),
    fc.tuple(fc.constant('numbers'), fc.integer({ min: 2, max: 5 }), double),
  ),
  { minLength: 1, maxLength: 2 },
);

function damage(frames, at, changes) {
  for (const [array, index, value] of changes) frames[array][(array === 'words' ? at : at / 2) + index] = value;
}

const bufferOf = ({ pool }, pooled, bytes) => (pooled ? pool.alloc(bytes) : Buffer.alloc(bytes));

/** A receive that comes after its message takes the short path. */
function sendDamaged({ us, them, track }, [bytes, pooled, changes, receivesFirst = true]) {
  const into = us.pool.alloc(LARGE);
  if (receivesFirst) track(us.world.recv(into));
  track(them.world.send(bufferOf(them, pooled, bytes), { to: 0 }));
  damage(them.connection.sender.segment.frames, At.Messages, changes);
  if (!receivesFirst) track(us.world.recv(into, { from: 1 }));
}

test('a damaged frame is taken, or closes the link', () =>
  fuzz(300, fc.tuple(fc.constantFrom(0, 8, 1000, LARGE), fc.boolean(), slotDamage, fc.boolean()), sendDamaged));

test.each([
  ['an unknown kind', 8, ['words', Slot.Head, 9]],
  ['a negative tag', 8, ['words', Slot.Tag, -1]],
  ['a payload past its room', 1000, ['words', Slot.Inline, Bytes.PayloadRoom - 960]],
  ['a payload that is not aligned', 1000, ['words', Slot.Inline, 4]],
  ['a region that was not shared', LARGE, ['words', Slot.Region, 1]],
  ['a range past its region', LARGE, ['numbers', Slot.Offset / 2, 2 ** 20 - LARGE + 1]],
  ['a size past the limit', LARGE, ['numbers', Slot.Bytes / 2, 2 ** 36 + 1]],
])('a frame with %s closes the link', async (_, bytes, change) => {
  for (const receivesFirst of [true, false]) {
    expect(await verdictAfter((rig) => sendDamaged(rig, [bytes, true, [change], receivesFirst]))).toMatchObject(
      PROTOCOL,
    );
  }
});

test('a damaged CTS is taken, or closes the link', () => {
  const field = fc.oneof(
    fc.tuple(fc.constant('words'), fc.integer({ min: 0, max: At.Spoiled - At.Unclaimed }), word),
    fc.tuple(fc.constant('numbers'), fc.constant((At.Offset - At.Unclaimed) / 2), double),
  );
  const input = fc.tuple(fc.boolean(), fc.array(field, { minLength: 1, maxLength: 2 }));
  return fuzz(300, input, ({ us, them, track }, [sink, changes]) => {
    track(us.world.send(Buffer.alloc(LARGE), { to: 1 }));
    track(them.world.recv(bufferOf(them, sink, LARGE)));
    damage(us.connection.sender.segment.frames, At.Unclaimed, changes);
  });
});

test('a damaged FIN is taken, or closes the link', () =>
  fuzz(300, fc.oneof(fc.constant(0), word), ({ us, them, track }, handle) => {
    track(us.world.send(us.pool.alloc(LARGE), { to: 1 }));
    track(them.world.recv(Buffer.alloc(LARGE)));
    while (them.engine.poll());
    damage(us.connection.sender.segment.frames, At.Fins, [['words', Slot.Handle, handle]]);
  }));

test("garbage in a channel's counters never reaches past a receive's buffer", async () => {
  const counter = fc.constantFrom(
    At.MessagesRead,
    At.FinsRead,
    At.Epoch,
    At.Spoiled,
    At.Unclaimed,
    At.Pushed,
    At.PushLimit,
  );
  const garbage = fc.array(fc.tuple(counter, word), { minLength: 1, maxLength: 6 });
  const property = fc.asyncProperty(fc.boolean(), fc.boolean(), garbage, (source, sink, changes) =>
    verdictAfter(({ us, them, track }) => {
      const room = bufferOf(us, sink, 3 * LARGE);
      track(us.world.recv(room.subarray(LARGE, 2 * LARGE)));
      track(them.world.send(bufferOf(them, source, LARGE).fill(1), { to: 0 }));
      const { words } = them.connection.sender;
      for (const [index, value] of changes) {
        for (const { engine } of [us, them]) engine.poll();
        words[index] = value;
      }
      for (const { engine } of [us, them, us]) engine.progress();
      expect(room.fill(0, LARGE, 2 * LARGE).indexOf(1)).toBe(-1);
    }).then(() => {}),
  );
  await fc.assert(property, runs(150));
});

test("a damaged header of a collective fails the call or closes the link, and never reaches past the call's arrays", async () => {
  const BLOCK = 8000;
  const CALLS = {
    allreduce: (world, input, into) => world.allreduce(input, { into }),
    gather: (world, input, into) => world.gather(input.subarray(BLOCK), { root: 1, into, counts: [BLOCK, BLOCK] }),
    alltoall: (world, input, into) => world.alltoall(input, { into, sendCounts: [BLOCK, BLOCK] }),
    evenAlltoall: (world, input, into) => world.alltoall(input, { into }),
  };
  const doubles = [Header.Count, Header.InputOffset, Header.OutputOffset];
  const starts = [Header.InputStarts, Header.OutputStarts].flatMap((first) => [first, first + 2]);
  const change = fc.oneof(
    fc.tuple(fc.constant('words'), fc.constantFrom(Header.Flags, Header.InputRegion, Header.OutputRegion), word),
    fc.tuple(fc.constant('numbers'), fc.constantFrom(...[...doubles, ...starts].map((at) => at / 2)), double),
  );
  const input = fc.tuple(fc.constantFrom(...Object.values(CALLS)), fc.boolean(), fc.array(change, { maxLength: 2 }));
  await fuzz(150, input, async ({ us, them, track }, [call, pooled, changes]) => {
    await Promise.all([us.world.barrier(), them.world.barrier()]);
    const room = pooled ? us.pool.alloc(Float64Array, 6 * BLOCK) : new Float64Array(6 * BLOCK);
    const [theirInput, theirOutput] = [0, 1].map(() => them.pool.alloc(Float64Array, 2 * BLOCK).fill(1));
    track(call(them.world, theirInput, theirOutput));
    const { area, header } = them.world.collectives.shared.group.self;
    damage(area, header, changes);
    track(call(us.world, new Float64Array(2 * BLOCK).fill(1), room.subarray(2 * BLOCK, 4 * BLOCK)));
    for (const { engine } of [us, them, us]) engine.progress();
    expect(room.fill(0, 2 * BLOCK, 4 * BLOCK).some((value) => value !== 0)).toBe(false);
  });
});

test.each([Header.InputOffset, Header.OutputOffset])(
  'a header whose array at word %i ends past its region closes the link',
  async (field) => {
    const verdict = await verdictAfter(async ({ us, them, track }) => {
      await Promise.all([us.world.barrier(), them.world.barrier()]);
      track(them.world.allreduce(them.pool.alloc(LARGE)));
      const { area, header } = them.world.collectives.shared.group.self;
      damage(area, header, [['numbers', field / 2, 2 ** 20 - 64]]);
      track(us.world.allreduce(us.pool.alloc(LARGE)));
    });
    expect(verdict).toMatchObject(PROTOCOL);
  },
);

function sendControl({ connection: { peer } }, bytes, fd) {
  peer.plane.native.send(peer.sockets[0], bytes, fd);
}

test('a damaged control message is taken, or closes the link', () => {
  const region = fc.tuple(fc.constantFrom(0, 1, TABLE_REGION), double).map((fields) => regionMessage(...fields));
  const message = fc.oneof(
    region,
    damagedBytes(regionMessage(0, 4096)),
    damagedBytes(helloMessage(1, { token: Buffer.alloc(16) })),
  );
  const messages = fc.array(fc.tuple(message, fc.constantFrom('pool', 'small')), { minLength: 1, maxLength: 2 });
  return fuzz(200, messages, ({ them }, all) => {
    const small = new SharedMemory(4096);
    const descriptors = { pool: them.pool.heap.tryAllocate(8, 'internal').region.fd, small: small.fd };
    for (const [bytes, fd] of all) sendControl(them, bytes, descriptors[fd]);
    small.close();
  });
});

test('a control message without its descriptor closes the link', async () => {
  const verdict = await verdictAfter(({ them }) => sendControl(them, regionMessage(0, 4096)));
  expect(verdict).toMatchObject(PROTOCOL);
});

test('a damaged error of a collective is taken, or closes the link', () => {
  const valid = ['ERR_MISMATCH', 'text', 1, false];
  const swapped = fc
    .tuple(fc.nat(3), fc.oneof(word, fc.jsonValue()))
    .map(([at, value]) => JSON.stringify(valid.with(at, value)));
  const text = fc.oneof(swapped, damagedText(JSON.stringify(valid)), fc.json(), fc.constant('['.repeat(4000)));
  const number = fc.oneof(fc.nat(1), fc.maxSafeNat());
  return fuzz(200, fc.tuple(number, number, text), ({ us, them, track }, [context, tag, payload]) => {
    track(us.world.barrier());
    them.engine.sendActive(0, Handler.CollectiveError, context, tag, Buffer.from(payload));
  });
});

test('an active message for a handler that does not exist closes the link', async () => {
  expect(await verdictAfter(({ them }) => them.engine.sendActive(0, 99))).toMatchObject(PROTOCOL);
});

test('a damaged card is refused, or names a socket of ours', () => {
  const valid = formatCard({
    name: `prereg-${'a'.repeat(24)}`,
    pid: 77,
    token: Buffer.alloc(16, 7),
    processors: 3n,
    namespace: 9,
  });
  const property = fc.property(damagedText(valid), (text) => {
    const card = parseCard(text);
    if (card === undefined) return text !== valid;
    return /^prereg-[0-9a-f]{24}$/.test(card.name) && card.token.length === 16 && card.pid < 2 ** 31;
  });
  fc.assert(property, runs(1000));
});
