import { describe, expect, test } from 'vitest';
import { createPool } from '../../dist/index.js';
import { bootRig } from '../support/lwk.js';
import { collectGarbage } from '../support/process.js';
import { connectedPair, expectBytes, fill, openRig, outcomes, pattern, thrownBy } from '../support/verbs.js';

const WRITABLE = { remoteAccess: 'read-write' };
const REFUSED = ['ERR_REMOTE_ACCESS'];

async function lwkRig(registration) {
  const rig = await bootRig({ registration, remoteAccess: 'none' });
  return { ...rig, pool: rig.lwk };
}

describe.each([
  ['a closed pool', () => openRig({ pool: { remoteAccess: 'none' } })],
  ['a pre-registered LWK', () => lwkRig('preregistered')],
  ['an offloading LWK', () => lwkRig('offloaded')],
])('a grant on %s', (_, open) => {
  // A refusal ends its queue pair.
  const attempt = (device, operate) => outcomes(operate(connectedPair(device, { sendDepth: 1, recvDepth: 1 }).a));

  test('opens its bytes with its rights, and nothing else', async () => {
    const { device, pool, a } = await open();
    const whole = pool.alloc(12000);
    const part = whole.subarray(104, 9107);
    const { remote } = pool.grant(part, WRITABLE);
    const readable = pool.grant(part, { remoteAccess: 'read' }).remote;
    await a.write(pattern(part.length), JSON.parse(JSON.stringify(remote)));
    const copy = Buffer.alloc(part.length);
    await a.read(copy, readable);
    expectBytes(copy, pattern(part.length));

    const longer = { ...remote, length: remote.length + 8 };
    const earlier = { ...remote, remoteAddress: remote.remoteAddress - 1 };
    for (const operate of [
      (qp) => qp.write(pattern(part.length + 1, 7), longer),
      (qp) => qp.write(pattern(1, 7), longer, { remoteOffset: part.length }),
      (qp) => qp.read(Buffer.alloc(1), longer, { remoteOffset: part.length }),
      (qp) => qp.fetchAdd(longer, 1, { remoteOffset: 9000 }),
      (qp) => qp.write(pattern(2, 7), earlier),
      (qp) => qp.write(pattern(8, 7), readable),
      (qp) => qp.fetchAdd(readable, 1),
      (qp) => qp.read(Buffer.alloc(1), pool.grant(part).remote),
    ]) {
      expect(await attempt(device, operate), String(operate)).toEqual(REFUSED);
    }
    expectBytes(whole, Buffer.concat([Buffer.alloc(104), copy, Buffer.alloc(12000 - 9107)]));
  });

  test('is revoked by its close, by free and by closing the pool', async () => {
    const { device, pool, a, b } = await open();
    const array = fill(pool.alloc(5000));
    const write = (remote) => attempt(device, (qp) => qp.write(pattern(8, 7), remote));

    const [first, second] = [pool.grant(array, WRITABLE), pool.grant(array, WRITABLE)];
    const sent = a.send(array);
    first.close();
    first[Symbol.dispose]();
    expect(await write(first.remote)).toEqual(REFUSED);
    // As on a NIC that gives the revoked key to the next grant.
    expect(await write({ ...first.remote, rkey: second.remote.rkey })).toEqual(REFUSED);

    pool.free(array, { detach: false });
    expect(pool.stats().pendingFrees).toBe(1);
    expect(await write(second.remote)).toEqual(REFUSED);
    const received = Buffer.alloc(5000);
    await Promise.all([b.recv(received), sent]);
    expectBytes(received, pattern(5000));

    const survivor = fill(pool.alloc(5000));
    const last = pool.grant(survivor, WRITABLE);
    await pool.close();
    expect(await write(last.remote)).toEqual(REFUSED);
    expectBytes(survivor, pattern(5000));
    last.close();
    expect(thrownBy(() => pool.grant(survivor, WRITABLE)).code).toBe('ERR_CLOSED');
  });
});

test('a granted array is not collected', async () => {
  const { pool, a } = openRig();
  const { remote } = pool.grant(fill(pool.alloc(64)), WRITABLE);
  pool.alloc(64);
  await collectGarbage();
  expect(pool.stats()).toMatchObject({ allocations: 1, collected: 1 });
  const copy = Buffer.alloc(64);
  await a.read(copy, remote);
  expectBytes(copy, pattern(64));
});

test('a wrong grant is refused, and closing the device ends the others', () => {
  const { device, pool } = openRig();
  const [array, freed] = [pool.alloc(64), pool.alloc(64)];
  pool.free(freed, { detach: false });
  const keyless = createPool({ size: 4096 });
  const calls = [
    () => pool.grant(Buffer.alloc(8), WRITABLE),
    () => pool.grant(freed, WRITABLE),
    () => pool.grant(array.subarray(0, 0), WRITABLE),
    () => pool.grant(array, { remoteAccess: 'write' }),
    () => pool.grant(array, { access: 'read' }),
    () => keyless.grant(keyless.alloc(8), WRITABLE),
  ];
  expect(calls.map((call) => thrownBy(call).code)).toEqual([
    'ERR_FOREIGN_BUFFER',
    'ERR_FREED',
    'ERR_INVALID_ARGUMENT',
    'ERR_INVALID_ARGUMENT',
    'ERR_UNKNOWN_OPTION',
    'ERR_NO_DEVICE',
  ]);
  keyless.close();
  pool.grant(array, WRITABLE);
  device.close();
  expect(device.stats()).toMatchObject({ registrations: 2, deregistrations: 2 });
});
