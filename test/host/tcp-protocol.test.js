// Two real TCP transports in one process, on loopback: their frames, their handshake, and what is done with bad ones.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createPool, RdmaError } from '../../dist/index.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { parseMessage } from '../../dist/mpi/pmi/rendezvous-launcher.js';
import { FrameBuffer } from '../../dist/mpi/transport/frame-buffer.js';
import { FrameKind, HEADER_BYTES, MAX_PREFIX, writeHeader } from '../../dist/mpi/transport/tcp/frames.js';
import { formatCard, parseCard, TcpTransport } from '../../dist/mpi/transport/tcp/transport.js';
import { ANSWER_BYTES, CHALLENGE_BYTES, RESPONSE_BYTES } from '../../dist/tcp/handshake.js';
import { damagedText, double, runs, word } from '../support/fuzz.js';
import { communicatorOf } from '../support/simulation.js';

const KiB = 1024;
const MiB = 1024 * KiB;
const pool = createPool({ size: '1MiB' });

function openPair({ secretOf = () => 'secret', cardOf = (card) => card } = {}) {
  const cards = [];
  const ranks = [0, 1].map((rank) => {
    const engine = new Engine(rank, 2);
    const transport = new TcpTransport({
      ...{ rank, size: 2, callbacks: engine, timeoutMs: 30_000, failureTimeoutMs: 6000, secret: secretOf(rank) },
      ...{ fetchCard: (peer, done) => done(cardOf(cards[peer])), isOnLoopback: () => true, areAllOnLoopback: true },
    });
    cards.push(transport.card);
    engine.attach([transport], () => transport);
    transport.listen();
    return { engine, transport, world: communicatorOf(engine, pool), port: parseCard(transport.card).port };
  });
  ranks.close = () => {
    for (const { engine } of ranks) engine.fail(new RdmaError('ERR_CLOSED', 'The test is over.'));
  };
  return ranks;
}

/** Both call at once, so their connections cross. */
async function connectedPair() {
  const ranks = openPair();
  await Promise.all(ranks.map(({ world }) => world.barrier()));
  return ranks;
}

async function pairForTest() {
  const ranks = await connectedPair();
  onTestFinished(ranks.close);
  return ranks;
}

describe('a large message', () => {
  /** The bytes that the sender's socket takes while `run` runs. */
  async function writtenBy({ transport }, run) {
    const { socket } = transport.connectionTo(0);
    let written = 0;
    socket.write = (...args) => {
      const count = Object.getPrototypeOf(socket).write.apply(socket, args);
      written += count;
      return count;
    };
    await run();
    return written;
  }

  test.each([65_544, 200_003, MAX_PREFIX, 9 * MiB + 5])(
    'of %i bytes arrives whether its prefix is kept or dropped',
    async (bytes) => {
      const [us, them] = await pairForTest();
      const extras = [];
      for (const [round, isWaiting] of [true, false, false, true, true].entries()) {
        const [sent, into] = [Buffer.alloc(bytes, `round ${round}.`), Buffer.alloc(bytes + 1)];
        const receive = isWaiting ? us.world.recv(into) : us.world.probe().then(() => us.world.recv(into));
        const written = await writtenBy(them, () => Promise.all([receive, them.world.send(sent, { to: 0 })]));
        expect(into.equals(Buffer.concat([sent, Buffer.of(0)]))).toBe(true);
        extras.push(written - bytes > KiB);
      }
      // Only the first message that finds no receive is sent twice in part.
      expect(extras).toEqual([false, true, false, false, false]);
    },
  );

  test.each([
    ['sender', 'ERR_DETACHED', 'ERR_ABORTED'],
    ['receiver', undefined, 'ERR_DETACHED'],
  ])("whose %s's buffer is detached midway fails, and the link goes on", async (side, ...codes) => {
    const [us, them] = await pairForTest();
    const [sent, into] = [new Uint8Array(40 * MiB).fill(1), new Uint8Array(40 * MiB)];
    const calls = Promise.allSettled([them.world.send(sent, { to: 0 }), us.world.recv(into)]);
    while (into[5 * MiB] === 0) for (const { engine } of [us, them]) engine.poll();
    const { buffer } = side === 'sender' ? sent : into;
    const moved = new Uint8Array(structuredClone(buffer, { transfer: [buffer] })).fill(7);
    expect((await calls).map(({ reason }) => reason?.code)).toEqual(codes);
    expect([moved.includes(1), side === 'sender' && into.includes(7)]).toEqual([false, false]);
    await them.world.sendValue('next', { to: 0 });
    expect((await us.world.recvValue()).value).toBe('next');
  });
});

test('eager messages that the socket takes only in part arrive whole', async () => {
  const [us, them] = await pairForTest();
  const { socket } = them.transport.connectionTo(0);
  const write = socket.write.bind(socket);
  let calls = 0;
  socket.write = (head, headBytes, body, bodyBytes, tail, tailBytes) => {
    let left = [1, 47, 49, 5000, 0, 70_000][calls++ % 6];
    const cut = (bytes) => {
      const taken = Math.min(bytes, left);
      left -= taken;
      return taken;
    };
    return write(head, cut(headBytes), body, cut(bodyBytes), tail, cut(tailBytes));
  };
  const messages = [0, 3, 4097, 65_536, 65_537, 9, 300_001, 60_001, 100_000].map((bytes, i) =>
    Buffer.alloc(bytes, `no. ${i}`),
  );
  const received = messages.map(() => us.world.recvNew());
  await Promise.all(messages.map((message) => them.world.send(message, { to: 0 })));
  expect((await Promise.all(received)).map(({ data }, i) => data.equals(messages[i]))).not.toContain(false);
});

test('any frames are taken, or close the link, and touch nothing beside their receive', async () => {
  const size = fc.oneof(fc.constantFrom(0, 8, 1000, 100_000, 100_001), double);
  const small = fc.oneof({ arbitrary: fc.nat(1), weight: 12 }, word);
  const frame = fc.record({
    kind: fc.oneof({ arbitrary: fc.integer({ min: FrameKind.Eager, max: FrameKind.Credit }), weight: 12 }, word),
    credits: fc.oneof({ arbitrary: fc.constant(0), weight: 12 }, word),
    envelope: fc.record({ context: small, tag: small, bytes: size, signature: small, count: fc.oneof(small, double) }),
    handles: fc.tuple(small, fc.oneof(small, fc.constantFrom(1000, 100_000, 100_008))),
    payloadBytes: fc.constantFrom(0, 0, 0, 8, 1000, 100_000),
  });
  const seen = new Set();
  const property = fc.asyncProperty(
    fc.array(frame, { minLength: 1, maxLength: 4 }),
    fc.boolean(),
    async (frames, announces) => {
      const ranks = await connectedPair();
      const [us, them] = ranks;
      const guarded = Buffer.alloc(300_000);
      const calls = Promise.allSettled([
        us.world.recv(guarded.subarray(100_000, 200_000)),
        us.world.send(Buffer.alloc(100_000), { to: 1 }),
      ]);
      // Rank 1 does not know what is written in its name, so it reads nothing more.
      them.engine.isInside = true;
      const rts = {
        kind: FrameKind.Rts,
        credits: 0,
        envelope: { context: 0, tag: 0, bytes: 100_000, signature: 0, count: 0 },
        handles: [0, 0],
        payloadBytes: 0,
      };
      for (const { kind, credits, envelope, handles, payloadBytes } of announces ? [rts, ...frames] : frames) {
        const bytes = new Uint8Array(HEADER_BYTES + payloadBytes).fill(1);
        writeHeader(new FrameBuffer(0, bytes.buffer, 0, HEADER_BYTES), 0, kind, credits, envelope, ...handles);
        them.transport.connectionTo(0).socket.writeFrom(bytes);
        us.engine.progress();
      }
      await nextTurn();
      const verdict = us.engine.endpointOf(1).error;
      ranks.close();
      for (const { reason } of await calls) if (reason !== undefined) expect(reason).toBeInstanceOf(RdmaError);
      expect([guarded.subarray(0, 100_000).includes(1), guarded.subarray(200_000).includes(1)]).toEqual([false, false]);
      // A random kind may be BYE.
      if (verdict?.code !== 'ERR_CLOSED') seen.add(verdict?.code);
    },
  );
  await fc.assert(property, runs(600));
  expect(seen).toEqual(new Set([undefined, 'ERR_PROTOCOL']));
});

describe('the handshake', () => {
  test('gives a stranger a challenge and a refusal, whatever it sends, and the ranks go on', async () => {
    const ranks = await pairForTest();
    const property = fc.asyncProperty(
      fc.uint8Array({ maxLength: 200, size: 'max' }),
      fc.nat(2),
      async (noise, rank) => {
        const socket = connect(ranks[0].port, '127.0.0.1').on('error', () => {});
        const bytes = Buffer.concat([Buffer.of(rank, 0, 0, 0, 2, 0, 0, 0), noise]);
        const chunks = [];
        socket.on('data', (chunk) => chunks.push(chunk)).end(bytes);
        await new Promise((resolve) => socket.on('close', resolve));
        const answer = Buffer.concat(chunks).subarray(CHALLENGE_BYTES);
        expect(answer).toEqual(Buffer.alloc(bytes.length < RESPONSE_BYTES ? 0 : ANSWER_BYTES));
      },
    );
    await fc.assert(property, runs(100));
    await Promise.all(ranks.map(({ world }) => world.barrier()));
  });

  test('fails between ranks that have the cards but not the same secret', async () => {
    const ranks = openPair({ secretOf: String });
    onTestFinished(ranks.close);
    await expect(ranks[0].world.sendValue(1, { to: 1 })).rejects.toThrow(/\(a process with another secret\)/);
    expect(ranks[1].engine.ended).toEqual([]);
  });

  /** Rank 0's calls go to a server of the test's, which `serve` runs. */
  async function callThrough(serve) {
    const server = createServer((socket) =>
      serve(
        socket.on('error', () => {}),
        ranks,
      ),
    ).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const ranks = openPair({ cardOf: (card) => formatCard({ ...parseCard(card), port: server.address().port }) });
    onTestFinished(() => {
      ranks.close();
      server.close();
    });
    return { ranks, sent: ranks[0].world.sendValue('private', { to: 1 }) };
  }

  test('sends nothing to another program', async () => {
    let bytesRead;
    const { sent } = await callThrough((socket) => {
      bytesRead = new Promise((resolve) => socket.resume().on('close', () => resolve(socket.bytesRead)));
      socket.write('SSH-2.0-a server that speaks first\r\n');
    });
    await expect(sent).rejects.toThrow(/\(another program, or another version\)/);
    expect(await bytesRead).toBe(0);
  });

  test('cannot be replayed to the callee, and does not believe a callee that has no key', async () => {
    let response;
    const { ranks, sent } = await callThrough(async (socket, [, callee]) => {
      const [challenge] = await once(
        connect(callee.port, '127.0.0.1').on('error', () => {}),
        'data',
      );
      socket.write(challenge);
      [response] = await once(socket, 'data');
      socket.write(Buffer.alloc(ANSWER_BYTES));
    });
    await expect(sent).rejects.toThrow(/another secret/);
    const replay = connect(ranks[1].port, '127.0.0.1');
    await once(replay, 'data');
    replay.write(response);
    expect((await once(replay, 'data'))[0]).toEqual(Buffer.alloc(ANSWER_BYTES));
    expect(ranks[1].engine.endpointOf(0).isConnected).toBe(false);
  });

  test('is begun again if the callee drops it', async () => {
    let calls = 0;
    const { ranks, sent } = await callThrough((socket, [, callee]) => {
      if (++calls < 3) socket.destroy();
      else socket.pipe(connect(callee.port, '127.0.0.1').on('error', () => {})).pipe(socket);
    });
    await sent;
    expect((await ranks[1].world.recvValue()).value).toBe('private');
  });
});

test('a damaged card or line of the rendezvous is refused, or has values that can be used', () => {
  const card = formatCard({
    port: 40_000,
    token: 'ab'.repeat(16),
    isBound: false,
    addresses: ['192.0.2.1', '2001:db8::1'],
  });
  const cards = fc.property(damagedText(card), (text) => {
    const parsed = parseCard(text);
    if (parsed !== undefined) expect([formatCard(parsed), parsed.port < 65_536]).toEqual([text, true]);
  });
  fc.assert(cards, runs(1000));
  const lines = [
    '{"type":"texts","texts":["a","b"]}',
    '{"type":"missing","ranks":[1],"timeoutMs":5}',
    '{"type":"abort","status":7,"message":"m"}',
  ];
  expect(lines.map((line) => parseMessage(line, 2))).toEqual(lines.map((line) => JSON.parse(line)));
  const messages = fc.property(fc.oneof(fc.json(), ...lines.map(damagedText)), (line) => {
    const { type, texts, ranks, status } = parseMessage(line, 2) ?? {};
    if (type === 'texts') expect(texts).toEqual([expect.any(String), expect.any(String)]);
    if (type === 'missing') expect([0, 1]).toEqual(expect.arrayContaining(ranks));
    if (type === 'abort') expect(status & 255).toBe(status);
  });
  fc.assert(messages, runs(2000));
});
