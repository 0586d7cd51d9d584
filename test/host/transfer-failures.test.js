// Failures that soft-RoCE in a lone guest cannot show, against stand-ins for the verbs.
import { constants } from 'node:os';
import { expect, test, vi } from 'vitest';
import { Span } from '../../dist/memory/span.js';
import { isTruncation } from '../../dist/verbs/completion-errors.js';
import { Connection } from '../../dist/verbs/connection.js';
import { zeroCounters } from '../../dist/verbs/counters.js';
import { QueuePair } from '../../dist/verbs/queue-pair.js';
import { Registrar } from '../../dist/verbs/registrar.js';

function verbFailure(verb, name) {
  return Object.assign(new Error(`${verb} failed: ${name}`), { verb, errno: constants.errno[name] });
}

function registrarWith(registerRange) {
  const registrations = {
    regionLimit: 2 ** 30,
    registerRange,
    findShared: () => undefined,
    registerSpan: () => ({ key: { uses: 0, nicAddress: 0 } }),
  };
  return new Registrar({}, registrations, zeroCounters());
}

test.each([
  [1, false, true],
  [1, true, true],
  [2, true, true],
  [2, false, false],
  [5, true, false],
])('a receive with status %i, emulated %s, was too small: %s', (status, emulated, expected) => {
  expect(isTruncation(status, emulated)).toBe(expected);
});

test.each(['ENOMEM', 'EMFILE'])(
  'after %s for the staging pool, buffers are registered and it is seldom retried',
  (name) => {
    const registerRange = vi.fn(() => {
      throw verbFailure('ibv_reg_mr', name);
    });
    const registrar = registrarWith(registerRange);
    const paths = new Set();
    for (let i = 0; i < 1500; i++) {
      const ref = registrar.open(Span.of('buffer', new Uint8Array(300)), 'sink');
      registrar.acquire(ref, 0);
      paths.add(ref.path);
    }
    expect([...paths]).toEqual(['registeredBytes']);
    expect(registerRange).toHaveBeenCalledTimes(2);
  },
);

test.each([
  ['ETIMEDOUT', 'ERR_PEER_UNREACHABLE'],
  ['ENETUNREACH', 'ERR_PEER_UNREACHABLE'],
  ['EINVAL', 'ERR_SYSTEM'],
])('a connect that meets %s throws %s, and leaves no receive waiting', async (name, code) => {
  const pair = {
    number: 17,
    close: vi.fn(),
    connect() {
      throw verbFailure('ibv_modify_qp', name);
    },
  };
  const limits = { maxReadsIn: 1, maxReadsOut: 1 };
  const context = {
    local: { lid: 0, gid: '::ffff:192.0.2.1', mtu: 1024, linkLayer: 'ethernet', maxMessageBytes: 4096, limits },
    channel: { nextId: () => 1, consumers: new Map() },
    registrations: { pin: () => ({ close() {} }) },
    registrar: registrarWith(),
    users: new Set(),
    createQueuePair: () => ({ created: pair, inlineBytes: 0 }),
  };
  const qp = new QueuePair(new Connection(context, 1, 1));
  const received = qp.recv(new Uint8Array(8));
  expect(() => qp.connect(qp.address)).toThrow(expect.objectContaining({ code, errno: constants.errno[name] }));
  expect(pair.close).toHaveBeenCalledOnce();
  await expect(received).rejects.toMatchObject({ code });
});
