// Two real shared-memory links in one process. Rank 1 writes garbage, and rank 0 must take it or close the link.
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createPool, RdmaError } from '../../dist/index.js';
import { Communicator } from '../../dist/mpi/communicator.js';
import { Engine } from '../../dist/mpi/engine.js';
import { Group, NOTICE_CONTEXT } from '../../dist/mpi/group.js';
import { Job } from '../../dist/mpi/job.js';
import { formatCard, parseCard } from '../../dist/mpi/shm-link/card.js';
import * as Frame from '../../dist/mpi/shm-link/frames.js';
import { ShmLink } from '../../dist/mpi/shm-link/link.js';
import { BOARD_REGION, helloNote, regionNote } from '../../dist/mpi/shm-link/notes.js';
import * as At from '../../dist/mpi/shm-link/segment.js';
import { damagedBytes, damagedText, double, runs, word } from '../support/fuzz.js';

const LARGE = 100_000;
const PROTOCOL = { code: 'ERR_PROTOCOL', rank: 1 };

/** Runs `spoil` on two connected ranks, and returns rank 0's verdict on rank 1. All that `track` gets must settle. */
async function verdictAfter(spoil) {
  const cards = [];
  const ranks = [0, 1].map((rank) => {
    const [engine, pool] = [new Engine(rank, 2), createPool({ size: '1MiB' })];
    const link = new ShmLink(pool.heap, { rank, size: 2, inbox: engine, cardOf: async (peer) => cards[peer] });
    cards.push(link.card);
    return { engine, pool, link };
  });
  for (const [rank, end] of ranks.entries()) {
    await end.link.meet([0, 1]);
    end.engine.attach([end.link], () => end.link);
    end.world = new Communicator(new Job(end.engine, end.pool), new Group(rank, 2));
    end.peer = end.link.neighbour(1 - rank);
  }
  const [us, them] = ranks;
  for (const { link } of ranks) link.readNotes();
  const tracked = [];
  const track = (promise) => tracked.push(promise.then(() => {}).catch((error) => error));
  try {
    await spoil({ us, them, track });
    for (let turn = 0; turn < 3; turn++) {
      us.engine.progress();
      await nextTurn();
    }
    const verdict = us.engine.failures.get(1);
    // Rank 1 does not know what was written in its name, so it may be the one to refuse our answer.
    const refused = verdict?.code === 'ERR_RANK_FAILED' && them.engine.failures.get(0)?.code === 'ERR_PROTOCOL';
    return refused ? undefined : verdict;
  } finally {
    for (const { engine } of ranks) engine.fail(new RdmaError('ERR_CLOSED', 'The test is over.'));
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
    fc.tuple(fc.constant('words'), fc.integer({ min: 1, max: 13 }), word),
    fc.tuple(fc.constant('numbers'), fc.integer({ min: 2, max: 5 }), double),
  ),
  { minLength: 1, maxLength: 2 },
);

function damage(segment, at, changes) {
  for (const [array, index, value] of changes) segment[array][(array === 'words' ? at : at / 2) + index] = value;
}

const bufferOf = ({ pool }, pooled, bytes) => (pooled ? pool.alloc(bytes) : Buffer.alloc(bytes));

function sendDamaged({ us, them, track }, [bytes, pooled, changes]) {
  track(us.world.recv(us.pool.alloc(LARGE)));
  track(them.world.send(bufferOf(them, pooled, bytes), { to: 0 }));
  damage(them.peer.outbound.segment, At.MESSAGES, changes);
}

test('a damaged frame is taken, or closes the link', () =>
  fuzz(300, fc.tuple(fc.constantFrom(0, 8, 1000, LARGE), fc.boolean(), slotDamage), sendDamaged));

test.each([
  ['an unknown kind', 8, ['words', Frame.KIND, 9]],
  ['a negative tag', 8, ['words', 3, -1]],
  ['a payload past its room', 1000, ['words', Frame.INLINE, At.PAYLOAD_BYTES - 999]],
  ['a region that was not shared', LARGE, ['words', Frame.REGION, 1]],
  ['a range past its region', LARGE, ['numbers', Frame.OFFSET, 2 ** 20 - LARGE + 1]],
  ['a size past the limit', LARGE, ['numbers', Frame.BYTES, 2 ** 36 + 1]],
])('a frame with %s closes the link', async (_, bytes, change) => {
  expect(await verdictAfter((rig) => sendDamaged(rig, [bytes, true, [change]]))).toMatchObject(PROTOCOL);
});

test('a damaged reply is taken, or closes the link', () =>
  fuzz(300, fc.tuple(fc.boolean(), fc.boolean(), slotDamage), ({ us, them, track }, [source, sink, changes]) => {
    track(us.world.send(bufferOf(us, source, LARGE), { to: 1 }));
    track(them.world.recv(bufferOf(them, sink, LARGE)));
    them.engine.poll();
    damage(us.peer.outbound.segment, At.REPLIES, changes);
  }));

test("garbage in a channel's counters never reaches past a receive's buffer", async () => {
  const counter = fc.constantFrom(At.MESSAGES_READ, At.REPLIES_READ, At.SPOILED, At.TICKET, At.PUSHED, At.DRAINED);
  const garbage = fc.array(fc.tuple(counter, word), { minLength: 1, maxLength: 6 });
  const property = fc.asyncProperty(fc.boolean(), fc.boolean(), garbage, (source, sink, changes) =>
    verdictAfter(({ us, them, track }) => {
      const room = bufferOf(us, sink, 3 * LARGE);
      track(us.world.recv(room.subarray(LARGE, 2 * LARGE)));
      track(them.world.send(bufferOf(them, source, LARGE).fill(1), { to: 0 }));
      for (const [index, value] of changes) {
        for (const { engine } of [us, them]) engine.poll();
        them.peer.outbound.segment.words[index] = value;
      }
      for (const { engine } of [us, them, us]) engine.progress();
      expect(room.fill(0, LARGE, 2 * LARGE).indexOf(1)).toBe(-1);
    }).then(() => {}),
  );
  await fc.assert(property, runs(150));
});

test('a damaged note is taken, or closes the link', () => {
  const region = fc.tuple(fc.constantFrom(0, 1, BOARD_REGION), double).map((fields) => regionNote(...fields));
  const note = fc.oneof(
    region,
    damagedBytes(regionNote(0, 4096)),
    damagedBytes(helloNote(1, { token: Buffer.alloc(16) })),
  );
  const notes = fc.array(fc.tuple(note, fc.constantFrom('pool', 'board')), { minLength: 1, maxLength: 2 });
  return fuzz(200, notes, ({ them }, all) => {
    const descriptors = { pool: them.pool.heap.tryAllocate(8, 'internal').region.fd, board: them.link.board.memory.fd };
    for (const [bytes, fd] of all) them.link.switchboard.send(them.peer.lines[0], bytes, descriptors[fd]);
  });
});

test('a note without its descriptor closes the link, as when we have run out of them', async () => {
  const verdict = await verdictAfter(({ them }) => them.link.switchboard.send(them.peer.lines[0], regionNote(0, 4096)));
  expect(verdict).toMatchObject({ code: 'ERR_SYSTEM', rank: 1 });
});

test('a damaged notice of a failed collective is taken, or closes the link', () => {
  const valid = [1, 0, 'ERR_MISMATCH', 'text', 1, false];
  const swapped = fc
    .tuple(fc.nat(5), fc.oneof(word, fc.jsonValue()))
    .map(([at, value]) => JSON.stringify(valid.with(at, value)));
  const text = fc.oneof(swapped, damagedText(JSON.stringify(valid)), fc.json(), fc.constant('['.repeat(4000)));
  return fuzz(200, text, ({ us, them, track }, notice) => {
    track(us.world.barrier());
    const bytes = Buffer.from(notice);
    const envelope = { peer: 0, context: NOTICE_CONTEXT, tag: 0, bytes: bytes.length, signature: 0, count: 0 };
    expect(them.engine.trySend(envelope, bytes, 0)).toBe(true);
  });
});

test('a damaged card is refused, or names a socket of ours', () => {
  const valid = formatCard({ name: `prereg-${'a'.repeat(24)}`, pid: 77, token: Buffer.alloc(16, 7), processors: 3n });
  const property = fc.property(damagedText(valid), (text) => {
    const card = parseCard(text);
    if (card === undefined) return text !== valid;
    return /^prereg-[0-9a-f]{24}$/.test(card.name) && card.token.length === 16 && card.pid < 2 ** 31;
  });
  fc.assert(property, runs(1000));
});
