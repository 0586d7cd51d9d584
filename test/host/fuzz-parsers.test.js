// Garbage for the parsers that need no transport, and for a verbs connection's handling of frames.
import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSize, parseSize } from '../../dist/base/size.js';
import { PmiServer } from '../../dist/cli/pmi-server.js';
import { RdmaError } from '../../dist/index.js';
import { Span } from '../../dist/memory/span.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { ANY } from '../../dist/mpi/core/envelope.js';
import { Kind, Request } from '../../dist/mpi/core/request.js';
import { parseProcessMapping } from '../../dist/mpi/pmi/hosts.js';
import { parseLine } from '../../dist/mpi/pmi/pmi-wire.js';
import { carve } from '../../dist/mpi/transport/verbs/buffers.js';
import { VerbsConnection } from '../../dist/mpi/transport/verbs/connection.js';
import { blankFrame, EAGER, FRAME_BYTES, writeBody, writeHeader } from '../../dist/mpi/transport/verbs/frames.js';
import {
  DISCONNECT,
  encodeDatagram,
  formatCard,
  parseCard,
  parseDatagram,
  REQUEST,
} from '../../dist/mpi/transport/verbs/ud-qp.js';
import { addressOf, parseAddress, planPath } from '../../dist/verbs/addressing.js';
import { choosePort, device, ethernetPort } from '../support/device-tables.js';
import { damagedBytes, damagedText, double, runs, word } from '../support/fuzz.js';

const local = choosePort([device('nic', ethernetPort())]);
const address = { ...addressOf(local, 17), psn: 5 };
const card = { linkLayer: address.linkLayer, gid: address.gid, lid: 0, qpn: 18, token: '0123456789abcdef' };

/** `check` says whether the input was taken. Some inputs must be, and some must not. */
function fuzz(count, input, check) {
  const seen = new Set();
  fc.assert(
    fc.property(input, (value) => void seen.add(check(value))),
    runs(count),
  );
  expect(seen).toEqual(new Set([true, false]));
}

/** Nothing if the call is refused as it should be. */
function unlessRefused(call) {
  try {
    return call();
  } catch (error) {
    expect(error).toBeInstanceOf(RdmaError);
    expect(error.code).toBe('ERR_INVALID_ARGUMENT');
    return undefined;
  }
}

/** An open connection to rank 1. Its send queue drops what it is given, so no device is needed. */
function connectionOf(engine, budget) {
  const [scratch] = carve(new ArrayBuffer(FRAME_BYTES), FRAME_BYTES);
  const sendQueue = {
    pair: { number: 17, connect() {} },
    bufferFor: () => scratch,
    addFrame() {},
    post() {},
    close() {},
  };
  const resources = {
    ...{ context: { local }, eagerLimit: 128, tuning: { maxRdmaBytes: 2 ** 20 }, scheduler: { schedule() {} } },
    ...{ budgets: { unmatched: budget, matched: budget, sinks: budget } },
    addQueuePair: () => [sendQueue, { spare: 8, maxWindow: 32 }],
  };
  const stop = (_, __, quiet) => {
    connection.close();
    connection.abandonTransfers();
    quiet();
  };
  const transport = { connectionTo: () => connection, disconnect: stop, close: stop };
  engine.attach([transport], () => transport);
  const connection = new VerbsConnection(1, resources, { rank: 0, callbacks: engine });
  connection.manager.start = () => {};
  connection.connect({ address, eagerLimit: 128 });
  connection.onOpen();
  return connection;
}

test('a stream of verbs frames is taken until one fails the peer, and transfers stay inside their buffers', () => {
  const rarely = (usual, odd) => fc.oneof({ arbitrary: fc.constantFrom(...usual), weight: 12 }, odd);
  const frame = fc.record({
    ...{ kind: rarely([0, 1, 1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 7, 8], word), length: rarely([FRAME_BYTES], fc.nat(300)) },
    ...{ credits: rarely([0], word), controlCredits: rarely([0], word), repaid: rarely([0], word) },
    ...{ tag: rarely([0], word), count: rarely([0], double) },
    ...{ sendHandle: rarely([0, 1, 2], word), receiveHandle: rarely([0, 2, 2, 3], word) },
    ...{
      bytes: rarely([0, 500], double),
      address: rarely([4096], double),
      exposedBytes: rarely([0, 100, 500], double),
    },
  });
  const [buffer] = carve(new ArrayBuffer(256), 256);
  fuzz(2000, fc.array(frame, { minLength: 1, maxLength: 6 }), (frames) => {
    const room = Span.of('buffer', Buffer.alloc(500));
    const engine = new Engine(0, 2);
    const connection = connectionOf(engine, {
      tryAcquire() {},
      serve() {},
      claim({ span }) {
        expect(span.bytes).toBeGreaterThan(0);
        expect(span.offset + span.bytes).toBeLessThanOrEqual(room.offset + room.bytes);
      },
    });
    const onEager = engine.onEager.bind(engine);
    engine.onEager = (envelope, ...rest) => {
      expect(envelope.bytes).toBeLessThanOrEqual(128);
      onEager(envelope, ...rest);
    };
    let open = 0;
    const parent = { onChildDone: () => open-- };
    for (const revocable of [false, true]) {
      open++;
      engine.send(Object.assign(Request.send(1, 0, 0, room, 0, 0), { parent, revocable }));
    }
    for (const _ of frames) {
      open++;
      engine.receive(
        engine.contexts.get(0),
        Object.assign(Request.create(Kind.Receive, 1, 0, ANY), { parent, span: room }),
      );
    }
    for (const fields of frames) {
      const whole = { ...blankFrame(), ...fields };
      writeHeader(buffer.view, 0, whole.kind, whole, whole);
      if (whole.kind !== EAGER) writeBody(buffer.view, 0, whole);
      connection.onReceived(buffer, whole.length);
    }
    const { error } = engine.endpointOf(1);
    if (error !== undefined) expect(error).toMatchObject({ code: 'ERR_PROTOCOL', rank: 1 });
    engine.close(new RdmaError('ERR_CLOSED', 'The test is over.'));
    expect(open).toBe(0);
    return error === undefined;
  });
});

test('a damaged datagram is refused, or has parameters that a queue pair takes', () => {
  const valid = [
    { kind: REQUEST, parameters: { address, eagerLimit: 8192 } },
    { kind: DISCONNECT, reason: 'ERR_CLOSED' },
  ];
  const damaged = valid.map((fields) => damagedBytes(encodeDatagram({ rank: 1, from: card, ...fields }, card)));
  fuzz(2000, fc.oneof(...damaged), (bytes) => {
    const parsed = parseDatagram(bytes);
    if (typeof parsed === 'string') return false;
    expect(parseCard(formatCard(parsed.from))).toEqual(parsed.from);
    if (parsed.parameters !== undefined)
      expect(parseAddress(parsed.parameters.address)).toEqual(parsed.parameters.address);
    return true;
  });
});

test('a damaged verbs card is refused, or can be sent to', () => {
  fuzz(1000, damagedText(formatCard(card)), (text) => {
    const from = parseCard(text);
    if (from === undefined) return false;
    const datagram = encodeDatagram({ kind: DISCONNECT, rank: 1, from, reason: 'ERR_CLOSED' }, from);
    expect(parseDatagram(datagram).from).toMatchObject({ qpn: from.qpn, lid: from.lid, token: from.token });
    return true;
  });
});

test("a damaged queue pair's address is refused, or gives a path within its limits", () => {
  const value = fc.oneof(
    word,
    double,
    damagedText(address.gid),
    fc.anything({ withBigInt: true, withNullPrototype: true }),
  );
  const swapped = fc
    .tuple(fc.constantFrom(...Object.keys(address)), value)
    .map(([name, odd]) => ({ ...address, [name]: odd }));
  fuzz(2000, fc.oneof(swapped, value), (given) => {
    const path = unlessRefused(() => planPath(local, address, parseAddress(given)));
    if (path === undefined) return false;
    for (const number of [path.peerQpn, path.peerPsn, path.mtu]) expect(number & 0xffffff).toBe(Math.abs(number));
    expect(path.route.grh.gid).toHaveLength(16);
    return true;
  });
});

test('a size is refused, or is a whole number that survives formatting', () => {
  fuzz(
    2000,
    fc.oneof(damagedText('1.5 MiB'), damagedText('8191T'), double, fc.anything({ withBigInt: true })),
    (given) => {
      const bytes = unlessRefused(() => parseSize('size', given));
      if (bytes === undefined) return false;
      expect(Number.isSafeInteger(bytes) && parseSize('size', formatSize(bytes)) === bytes).toBe(true);
      return true;
    },
  );
});

test('the launcher answers damaged PMI lines with whole ones, or closes that socket', () => {
  const lines = [
    'init pmi_version=1',
    'put kvsname=a key=k value=v',
    'get kvsname=a key=k',
    'barrier_in',
    'abort exitcode=3',
  ];
  const line = fc.oneof(...lines.map((text) => damagedText(`cmd=${text}\n`)));
  fuzz(1000, fc.array(line, { minLength: 1, maxLength: 4 }), (chunks) => {
    const [faults, replies] = [[], []];
    const socket = new Duplex({
      carry() {},
      write: (bytes, _, done) => done(void replies.push(bytes.toString('latin1'))),
    });
    const onAbort = (_, status) => expect(status >= 1 && status <= 255).toBe(true);
    new PmiServer(1, { onAbort, onFault: (_, error) => faults.push(error.code) }).serve(0, socket);
    for (const chunk of chunks) if (!socket.destroyed) socket.emit('data', Buffer.from(chunk).toString('latin1'));
    expect(faults).toEqual(socket.destroyed ? ['ERR_PROTOCOL'] : []);
    for (const reply of replies) expect(parseLine(reply.slice(0, -1)).get('rc')).toMatch(/^(0|-1)$/);
    return !socket.destroyed;
  });
});

test("a damaged map of PMI's hosts is refused, or places every rank", () => {
  fuzz(1000, damagedText('(vector,(0,2,3),(2,1,1))'), (text) => {
    const hostOf = parseProcessMapping(text);
    if (hostOf === undefined) return false;
    for (const rank of [0, 1, 7, 2 ** 20 - 1]) expect(Number.isSafeInteger(hostOf(rank))).toBe(true);
    return true;
  });
});
