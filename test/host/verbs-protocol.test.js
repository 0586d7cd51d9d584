import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { RdmaError } from '../../dist/base/errors.js';
import { pinnedBytes } from '../../dist/mpi/transport/verbs/buffers.js';
import { ConnectionManager, Handshake } from '../../dist/mpi/transport/verbs/connection-manager.js';
import { CONTROL_WINDOW, Credits, MESSAGE_WINDOW } from '../../dist/mpi/transport/verbs/credits.js';
import * as frames from '../../dist/mpi/transport/verbs/frames.js';
import { tuningFor } from '../../dist/mpi/transport/verbs/tuning.js';
import {
  ACCEPT,
  DISCONNECT,
  encodeDatagram,
  formatCard,
  parseCard,
  parseDatagram,
  REQUEST,
} from '../../dist/mpi/transport/verbs/ud-qp.js';
import { connectionBatches } from '../../dist/mpi/windows/create.js';

const { blankFrame, CREDIT, CTS, EAGER, FIN, FRAME_BYTES, NAK, parseFrame, REVOCABLE_RTS, RTS } = frames;
const runs = { seed: 4, numRuns: 500 };

describe('a frame', () => {
  const rts = {
    ...blankFrame(),
    ...{ kind: RTS, backlog: true, controlCredits: 3, credits: 31, repaid: 28, context: 7, tag: 2 ** 31 - 1 },
    ...{ signature: 2 ** 53 - 1, count: 2 ** 40, bytes: 2 ** 36, sendHandle: 2 ** 32 - 1, key: 2 ** 32 - 2 },
    ...{ address: 2 ** 47, exposedBytes: 2 ** 36, remoteHandle: 2 ** 32 - 1 },
  };

  function encode(frame) {
    const view = new DataView(new ArrayBuffer(256));
    frames.writeHeader(view, 64, frame.kind, frame, frame);
    frames.writeBody(view, 64, frame);
    return view;
  }

  test('survives with the largest value in each field', () => {
    const parsed = blankFrame();
    expect(parseFrame(encode(rts), 64, FRAME_BYTES, parsed)).toBeUndefined();
    expect(parsed).toEqual(rts);
  });

  test('says whether a send is revocable, and names both requests of a CTS', () => {
    const parsed = blankFrame();
    for (const change of [
      { kind: REVOCABLE_RTS, revocable: true },
      { kind: CTS, revocable: false, receiveHandle: 2 ** 31 - 1, sendHandle: 5 },
    ]) {
      expect(parseFrame(encode({ ...rts, ...change }), 64, FRAME_BYTES, parsed)).toBeUndefined();
      expect(parsed).toMatchObject(change);
    }
  });

  test.each([
    [{ kind: NAK + 1 }, /kind/],
    [{ tag: 2 ** 31 }, /tag/],
    [{ context: 2 ** 31 }, /context/],
    [{ signature: 0.5 }, /signature/],
    [{ count: Number.NaN }, /count/],
    [{ bytes: 2 ** 36 + 1 }, /size/],
    [{ bytes: -1 }, /size/],
    [{ bytes: 5 }, /fragment/],
    [{ address: 2 ** 53 - 1 }, /fragment/],
  ])('with %o is refused', (change, fault) => {
    expect(parseFrame(encode({ ...rts, ...change }), 64, FRAME_BYTES, blankFrame())).toMatch(fault);
  });

  test('of another length or version is refused', () => {
    const view = encode(rts);
    for (const length of [0, 31, 63, 65, 999]) expect(parseFrame(view, 64, length, blankFrame())).toMatch(/bytes/);
    view.setUint8(64, 1);
    expect(parseFrame(view, 64, FRAME_BYTES, blankFrame())).toMatch(/version 1/);
  });

  test('with damaged bytes is refused, or holds only safe integers', () => {
    const property = fc.property(fc.array(fc.tuple(fc.nat(63), fc.nat(255))), (damage) => {
      const [view, parsed] = [encode(rts), blankFrame()];
      for (const [at, byte] of damage) view.setUint8(64 + at, byte);
      if (parseFrame(view, 64, FRAME_BYTES, parsed) !== undefined) return true;
      return Object.values(parsed).every((value) => Number.isSafeInteger(Number(value)) && value >= 0);
    });
    fc.assert(property, runs);
  });
});

describe('a datagram', () => {
  const card = { linkLayer: 'ethernet', gid: '::ffff:192.0.2.1', lid: 0, qpn: 17, token: '0123456789abcdef' };
  const { token, ...port } = card;
  const address = { ...port, qpn: 18, psn: 2 ** 24 - 1, mtu: 4096, maxMessageBytes: 2 ** 31, maxReads: 128 };
  const request = { kind: REQUEST, rank: 2 ** 20 - 1, from: card, parameters: { address, eagerLimit: 65536 } };

  test('survives, and so does a card', () => {
    const disconnect = { kind: DISCONNECT, rank: 1, from: card, reason: 'ERR_MEMLOCK' };
    for (const datagram of [request, disconnect])
      expect(parseDatagram(encodeDatagram(datagram, card))).toEqual(datagram);
    expect(parseCard(formatCard(card))).toEqual(card);
    for (const text of ['', formatCard({ ...card, qpn: 1 }), formatCard({ ...card, gid: 'x' })]) {
      expect(parseCard(text)).toBeUndefined();
    }
  });

  test.each([{ mtu: 100 }, { qpn: 0 }, { maxReads: 0 }, { maxMessageBytes: 65536 }])('with %o is refused', (change) => {
    const parameters = { ...request.parameters, address: { ...address, ...change } };
    expect(parseDatagram(encodeDatagram({ ...request, parameters }, card))).toMatch(/parameters/);
  });

  test('with damaged bytes is refused or parsed, and nothing is thrown', () => {
    const property = fc.property(fc.array(fc.tuple(fc.nat(95), fc.nat(255))), (damage) => {
      const bytes = encodeDatagram(request, card);
      for (const [at, byte] of damage) bytes[at] = byte;
      const parsed = parseDatagram(bytes);
      return typeof parsed === 'string' || parseCard(formatCard(parsed.from)) !== undefined;
    });
    fc.assert(property, runs);
  });
});

describe('credits', () => {
  const RESERVE = 20;

  /** One end of a connection. `wire` holds its frames until the other end handles them. */
  function makeEnd() {
    const reserve = { spare: RESERVE, maxWindow: 32 };
    const end = { reserve, credits: new Credits(reserve), messages: 0, controls: 0, wire: [] };
    const post = (kind) => {
      const frame = { kind };
      end.credits.spend(kind, end.messages > 0, frame);
      end.wire.push(frame);
    };
    end.flush = () => {
      while (end.controls > 0 && end.credits.maySendControl) {
        end.controls--;
        post(FIN);
      }
      while (end.messages > 0 && end.credits.maySendMessage) {
        end.messages--;
        post(EAGER);
      }
      if (end.credits.frameIsDue && end.credits.maySendControl) post(CREDIT);
    };
    return end;
  }

  function deliver(from, to) {
    const frame = from.wire.shift();
    if (frame !== undefined) expect(to.credits.receive(frame.kind, frame)).toBeUndefined();
  }

  function runDry([a, b]) {
    for (let round = 0; round < 5000; round++) {
      a.flush();
      b.flush();
      if (a.wire.length + b.wire.length === 0) return;
      deliver(a, b);
      deliver(b, a);
    }
    expect.fail('the ends never fall silent');
  }

  test('never exceed the posted buffers, never deadlock, and return to the reserve', () => {
    const actions = ['message', 'control', 'deliver', 'deliver', 'flush', 'flush', 'pause', 'review'];
    const step = fc.tuple(fc.nat(1), fc.constantFrom(...actions), fc.integer({ min: 1, max: 12 }));
    const property = fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
      const ends = [makeEnd(), makeEnd()];
      for (const [side, action, count] of steps) {
        const [end, other] = [ends[side], ends[1 - side]];
        if (action === 'message') end.messages += count;
        else if (action === 'control') end.controls += count;
        else if (action === 'flush') end.flush();
        else if (action === 'pause') end.credits.paused = count < 5;
        else if (action === 'review') end.credits.review();
        else for (let i = 0; i < count; i++) deliver(end, other);
        expect(other.reserve.spare).toBeGreaterThanOrEqual(0);
        expect(end.wire.length).toBeLessThanOrEqual(MESSAGE_WINDOW + CONTROL_WINDOW + RESERVE - other.reserve.spare);
      }
      runDry(ends);
      expect(ends.map(({ controls }) => controls)).toEqual([0, 0]);
      for (const end of ends) end.credits.paused = false;
      runDry(ends);
      expect(ends.map(({ messages }) => messages)).toEqual([0, 0]);
      for (let round = 0; round < 5; round++) {
        for (const { credits } of ends) if (credits.needsReview) credits.review();
        runDry(ends);
      }
      expect(ends.map(({ reserve }) => reserve.spare)).toEqual([RESERVE, RESERVE]);
    });
    fc.assert(property, runs);
  });

  test('are lent to a sender with a backlog, and withheld in a pause', () => {
    const [a, b] = [makeEnd(), makeEnd()];
    a.messages = 100;
    b.credits.paused = true;
    runDry([a, b]);
    expect(a.messages).toBe(100 - MESSAGE_WINDOW);
    b.credits.paused = false;
    runDry([a, b]);
    expect([a.messages, b.credits.borrowed]).toEqual([0, RESERVE]);
  });

  test('that a peer does not have are refused', () => {
    const receive = (kind, times, change) => {
      const { credits } = makeEnd();
      return Array.from({ length: times }, () => credits.receive(kind, { ...blankFrame(), ...change })).at(-1);
    };
    expect(receive(EAGER, MESSAGE_WINDOW + 1)).toMatch(/without a credit/);
    expect(receive(CREDIT, CONTROL_WINDOW + 1)).toMatch(/without a credit/);
    expect(receive(CREDIT, 1, { repaid: 1 })).toMatch(/not borrowed/);
    expect(receive(CREDIT, 1, { credits: 125 })).toMatch(/too many/);
    expect(receive(CREDIT, 1, { controlCredits: 1 })).toMatch(/too many/);
  });
});

describe('a handshake', () => {
  function makeEnd(outgoing, timeoutMs = 60_000) {
    const end = { connects: 0, opens: 0, gaveUp: false, probes: 0 };
    const actions = {
      send: (step) => outgoing.push(step),
      probe: () => end.probes++,
      connect: () => end.connects++,
      open: () => end.opens++,
      timeOut: () => Object.assign(end, { gaveUp: true }),
    };
    return Object.assign(end, { handshake: new Handshake(actions, timeoutMs) });
  }

  test('opens once at each end, after both have connected, under loss, duplication and reordering', () => {
    const step = fc.tuple(fc.nat(1), fc.constantFrom('start', 'retry', 'lose', 'repeat', 'deliver'), fc.nat());
    const property = fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (steps) => {
      const wires = [[], []];
      const ends = wires.map((wire) => makeEnd(wire));
      const begun = [false, false];
      const act = (side, action, pick) => {
        const { handshake } = ends[side];
        const at = pick % wires[side].length;
        if (action === 'start' && !begun[side]) {
          begun[side] = true;
          handshake.start();
        } else if (action === 'retry' && begun[side]) handshake.retry(true);
        else if (['lose', 'repeat', 'deliver'].includes(action) && wires[side].length > 0) {
          const datagram = action === 'repeat' ? wires[side][at] : wires[side].splice(at, 1)[0];
          if (action === 'lose') return;
          begun[1 - side] = true;
          ends[1 - side].handshake.receive(datagram);
        }
        if (ends.some(({ opens }) => opens > 0)) expect(ends.map(({ connects }) => connects)).toEqual([1, 1]);
      };
      act(0, 'start', 0);
      for (const each of steps) act(...each);
      for (const side of [0, 1]) act(side, 'retry', 0);
      for (let i = 0; wires.flat().length > 0 && i < 1000; i++) act(i % 2, 'deliver', 0);
      expect(wires).toEqual([[], []]);
      for (const end of ends) expect(end).toMatchObject({ connects: 1, opens: 1, gaveUp: false });
    });
    fc.assert(property, runs);
  });

  test.each([1, 300, 60_000])('with a timeout of %i ms outwaits a busy peer, and gives up on a silent one', (ms) => {
    const end = makeEnd([], ms);
    end.handshake.start();
    for (let i = 0; i < 1000; i++) end.handshake.retry(true);
    expect(end).toMatchObject({ gaveUp: false, probes: 1000 });
    let waited = 0;
    while (!end.gaveUp) {
      waited += end.handshake.waitMs;
      end.handshake.retry(false);
    }
    expect(waited).toBeGreaterThanOrEqual(ms);
    expect(waited).toBeLessThanOrEqual(ms * 1.15);
  });
});

test.each([
  [3, { opened: true }],
  [4, { failure: 'ERR_PEER_UNREACHABLE' }],
])('a connection manager that finds no path to its peer %i times ends with %o', (times, expected) => {
  const outcome = {};
  let attempts = 0;
  const connection = {
    peer: 1,
    connect() {
      if (++attempts <= times) throw new RdmaError('ERR_PEER_UNREACHABLE', 'no path');
    },
    onOpen: () => Object.assign(outcome, { opened: true }),
    fail: ({ code }) => Object.assign(outcome, { failure: code }),
  };
  const manager = new ConnectionManager(connection, { send() {} }, 60_000);
  for (let i = 0; i < 4; i++) manager.receive({ kind: ACCEPT });
  manager.stop();
  expect(outcome).toEqual(expected);
});

test('handshakes that begin together do not repeat together', () => {
  const actions = { send() {}, probe() {} };
  const times = Array.from({ length: 100 }, () => {
    const handshake = new Handshake(actions, 60_000);
    for (let i = 0; i < 10; i++) handshake.retry(true);
    return handshake.waitMs;
  });
  expect(new Set(times).size).toBeGreaterThan(50);
});

test.each([1, 2, 3, 16, 17, 18, 100])('in a window of %i, two ranks connect in the same small batch', (size) => {
  const batches = Array.from({ length: size }, (_, rank) => [...connectionBatches(rank, size)]);
  for (const [rank, own] of batches.entries()) {
    expect(own.flat().sort((a, b) => a - b)).toEqual([...batches.keys()]);
    for (const [index, batch] of own.entries()) {
      expect(batch.length).toBeLessThanOrEqual(16);
      expect(batch.filter((peer) => !batches[peer][index].includes(rank))).toEqual([]);
    }
  }
});

test.each([
  [
    'soft-RoCE',
    'rxe',
    2,
    false,
    Number.POSITIVE_INFINITY,
    { sendBuffers: 32, sendDepth: 64, datagrams: 64, spinMs: 0.1 },
  ],
  [
    'a NIC',
    'mlx5',
    64,
    false,
    Number.POSITIVE_INFINITY,
    { sendBuffers: 128, sendDepth: 256, datagrams: 64, spinMs: 1 },
  ],
  ['a NIC under 8 MiB of memlock', 'mlx5', 2, false, 4 * 2 ** 20, { sendBuffers: 32, sendDepth: 64, spinMs: 1 }],
  [
    'a large job on crowded hosts',
    'mlx5',
    4000,
    true,
    Number.POSITIVE_INFINITY,
    { sendDepth: 64, datagrams: 1024, spinMs: 0.1 },
  ],
])('the sizes for %s', (_, driver, size, isCrowded, spareBytes, expected) => {
  expect(tuningFor({ driver, limits: { maxQueueDepth: 8192 } }, size, isCrowded, spareBytes)).toMatchObject(expected);
});

test('the buffers for 15 peers take under a quarter of the usual memlock limit', () => {
  expect(pinnedBytes(15, 32)).toBeLessThan(2 * 2 ** 20);
});
