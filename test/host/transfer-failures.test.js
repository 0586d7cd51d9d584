// Failures that soft-RoCE in a lone guest cannot show, against stand-ins for the verbs.
import { constants } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { core } from '../../dist/base/core-addon.js';
import { delay } from '../../dist/base/event-loop.js';
import { mustYield } from '../../dist/base/progress.js';
import { Span } from '../../dist/memory/span.js';
import { PinBudgets } from '../../dist/mpi/transport/verbs/pin-budgets.js';
import { isTruncation } from '../../dist/verbs/completion-errors.js';
import { Connection } from '../../dist/verbs/connection.js';
import { zeroCounters } from '../../dist/verbs/counters.js';
import { QueuePair } from '../../dist/verbs/queue-pair.js';
import { Registrar } from '../../dist/verbs/registrar.js';
import { Registrations } from '../../dist/verbs/registrations.js';
import { KiB, letsTimersRun, MiB } from '../support/verbs.js';

function verbFailure(verb, name) {
  return Object.assign(new Error(`${verb} failed: ${name}`), { verb, errno: constants.errno[name] });
}

function registrationsWith(changes) {
  return {
    regionLimit: 2 ** 30,
    turnover: 0,
    reclaimFreeBytes: () => Number.POSITIVE_INFINITY,
    findShared: () => undefined,
    registerSpan: () => ({ key: { uses: 0, nicAddress: 0 } }),
    retire() {},
    ...changes,
  };
}

function registrarWith(registerRange, changes) {
  return new Registrar({}, registrationsWith({ registerRange, ...changes }), zeroCounters());
}

function budgetsOver(registrations) {
  return new PinBudgets({ registrar: new Registrar({}, registrations, zeroCounters()), registrations });
}

const spanOf = (bytes) => Span.of('buffer', new Uint8Array(bytes));

function pathOf(registrar, bytes) {
  const ref = registrar.open(spanOf(bytes), 'sink');
  registrar.acquire(ref, 0);
  return ref.path;
}

function queuePairOver(pair) {
  const limits = { maxReadsIn: 1, maxReadsOut: 1 };
  const context = {
    local: { lid: 0, gid: '::ffff:192.0.2.1', mtu: 1024, linkLayer: 'ethernet', maxMessageBytes: 4096, limits },
    channel: { nextId: () => 1, consumers: new Map() },
    registrations: { pin: () => ({ poll: () => 0, close() {} }) },
    registrar: registrarWith(),
    users: new Set(),
    createQueuePair: () => ({ created: pair, inlineBytes: 0 }),
  };
  return new QueuePair(new Connection(context, { sendDepth: 1, recvDepth: 1 }));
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
    const paths = new Set(Array.from({ length: 1500 }, () => pathOf(registrar, 300)));
    expect([...paths]).toEqual(['registeredBytes']);
    expect(registerRange).toHaveBeenCalledTimes(2);
  },
);

test.each([
  ['is not made with little free', MiB - 1, MiB, 0],
  ['does not grow into the half of the limit that is for transfers', MiB, 0, 8],
  ['grows while there is memory to spare', MiB, 256 * KiB, 16],
])('the staging pool %s', (_, free, spare, staged) => {
  const registerRange = () => ({ uses: 0, close() {} });
  const registrar = registrarWith(registerRange, { reclaimFreeBytes: () => free, spareBytes: () => spare });
  onTestFinished(() => registrar.close());
  const paths = Array.from({ length: 16 }, () => pathOf(registrar, 32 * KiB));
  expect(paths).toEqual([...Array(staged).fill('stagedBytes'), ...Array(16 - staged).fill('registeredBytes')]);
});

test('a pin budget counts the pages that short buffers may pin', () => {
  const { pageSize } = core();
  const { unmatched } = budgetsOver(registrationsWith({ reclaimFreeBytes: () => 8 * 32 * pageSize }));
  const refs = Array.from({ length: 100 }, () => unmatched.tryAcquire(spanOf(300), false)).filter(Boolean);
  expect(refs).toHaveLength(16);
  for (const ref of refs) unmatched.release(ref, 0);
  expect(unmatched.used).toBe(0);
});

test('pin budgets follow what pools and connections leave free, up to their first size', () => {
  const reclaimFreeBytes = vi.fn(() => 8 * MiB);
  const registrations = registrationsWith({ reclaimFreeBytes });
  const { matched } = budgetsOver(registrations);
  function fragmentAfter(turnover, free) {
    const claim = { span: spanOf(2 * MiB), byPointer: false, hasEnded: false, grant: vi.fn() };
    registrations.turnover += turnover;
    reclaimFreeBytes.mockReturnValue(free);
    matched.claim(claim);
    const [[ref]] = claim.grant.mock.calls;
    matched.release(ref, 0);
    return ref.bytes;
  }
  expect(fragmentAfter(64 * KiB, 8 * MiB - 64 * KiB)).toBe(MiB);
  expect(reclaimFreeBytes).toHaveBeenCalledOnce();
  expect(fragmentAfter(7 * MiB, MiB)).toBe(128 * KiB);
  expect(fragmentAfter(MiB, 0)).toBe(16 * KiB);
  expect(fragmentAfter(8 * MiB, Number.POSITIVE_INFINITY)).toBe(MiB);
});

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
  const qp = queuePairOver(pair);
  const received = qp.recv(new Uint8Array(8));
  expect(() => qp.connect(qp.address)).toThrow(expect.objectContaining({ code, errno: constants.errno[name] }));
  expect(pair.close).toHaveBeenCalledOnce();
  await expect(received).rejects.toMatchObject({ code });
});

test("each rejected operation's stack names the function that awaits it", async () => {
  const qp = queuePairOver({
    number: 17,
    close() {},
    connect() {
      throw verbFailure('ibv_modify_qp', 'EINVAL');
    },
  });
  const buffer = new Uint8Array(8);
  const awaiters = {
    timesOut: async () => void (await qp.recv(buffer, { timeoutMs: 1 })),
    failsFirst: async () => void (await qp.recv(buffer)),
    failsSecond: async () => void (await qp.recv(buffer)),
  };
  const failures = Object.values(awaiters).map((awaiter) => awaiter().catch((error) => error));
  expect((await failures[0]).code).toBe('ERR_TIMEOUT');
  expect(() => qp.connect(qp.address)).toThrow();
  const stacks = (await Promise.all(failures)).map(({ stack }) => stack);
  expect(stacks).toEqual(Object.keys(awaiters).map((name) => expect.stringContaining(name)));
  expect(await qp.closed).toBe(await failures[1]);
});

test.each([
  ['a bad argument', (qp) => qp.recv('text')],
  ['a send before connect', (qp) => qp.send(new Uint8Array(8))],
  ['a ping before connect', (qp) => qp.ping()],
  ['a write to nowhere', (qp) => qp.write(new Uint8Array(8), {})],
  ['an atomic on nothing', (qp) => qp.fetchAdd({}, 1)],
  [
    'an abort before the post',
    (qp) => {
      const controller = new AbortController();
      const received = qp.recv(new Uint8Array(8), { signal: controller.signal });
      controller.abort();
      return received;
    },
  ],
])('a loop of calls that fail at once lets timers run: %s', async (_, call) => {
  const qp = queuePairOver({ number: 17, close() {} });
  onTestFinished(() => qp.close());
  expect(await letsTimersRun(() => call(qp))).toBe(true);
});

test("an operation's stack names the function that awaits it, also when the yield budget is spent", async () => {
  const qp = queuePairOver({ number: 17, close() {} });
  const isCutOff = async () => void (await qp.recv(new Uint8Array(8)));
  const failure = isCutOff().catch((error) => error);
  while (!mustYield());
  qp.close();
  expect((await failure).stack).toContain('isCutOff');
});

test('the lazy queue deregisters on time while the timers are mocked', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const key = { access: 'none', close: vi.fn() };
  new Registrations({}, { limits: {} }, {}, zeroCounters()).retire({ key, region: { length: 1, releaseView() {} } });
  expect(key.close).not.toHaveBeenCalled();
  await delay(30);
  expect(key.close).toHaveBeenCalledOnce();
});
