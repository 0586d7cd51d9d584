import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { connect, listen } from '../../dist/index.js';
import { CmId } from '../../dist/verbs/cm/channel.js';
import { encodeData, encodeGreeting, parseData, parseGreeting } from '../../dist/verbs/cm/greeting.js';
import { planCmPath } from '../../dist/verbs/cm/handshake.js';
import { addressesOf, destinationOf, routesFrom } from '../../dist/verbs/cm/hosts.js';
import { runScript } from '../support/process.js';
import { thrownBy } from '../support/verbs.js';

const INVALID = 'ERR_INVALID_ARGUMENT';
const cycle = {};
cycle.self = cycle;

// The device is checked last, so no call here gets as far as the network.
describe.each([
  ['listen', (options) => listen(options)],
  ['connect', (options) => connect({ host: 'localhost', port: 7471, ...options })],
])('%s refuses', (_, call) => {
  test.each([
    [{}, INVALID, /openDevice for device/],
    [{ adress: 'a' }, 'ERR_UNKNOWN_OPTION', /'adress'/],
    [{ host: '' }, INVALID, /for host/],
    [{ host: 5 }, INVALID, /for host/],
    [{ host: 'a\0b' }, INVALID, /for host/],
    [{ port: 65_536 }, INVALID, /for port/],
    [{ port: '80' }, INVALID, /for port/],
    [{ data: 'x'.repeat(4095) }, 'ERR_TOO_LARGE', /4097 bytes.*4096.*qp\.send/],
    [{ data: 'é'.repeat(2048) }, 'ERR_TOO_LARGE', /4098 bytes/],
    [{ data: { count: 1n } }, INVALID, /survives JSON for 'count' in data/],
    [{ data: [Number.NaN] }, INVALID, /survives JSON/],
    [{ data: { key: Buffer.of(1) } }, INVALID, /survives JSON for 'key'/],
    [{ data: new Map() }, INVALID, /survives JSON for data/],
    [{ data: () => {} }, INVALID, /survives JSON/],
    [{ data: cycle }, INVALID, /circular/],
  ])('%o', async (options, code, message) => {
    await expect(call(options)).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  });
});

test.each([
  [() => listen(), INVALID, /for device/],
  [() => listen({ backlog: 0 }), INVALID, /for backlog/],
  [() => connect(), INVALID, /for host/],
  [() => connect({ host: 'localhost', port: 0 }), INVALID, /for port/],
  [() => connect({ host: 'localhost', port: 1, timeoutMs: -1 }), INVALID, /for timeoutMs/],
  [() => connect({ host: 'localhost', port: 1, signal: {} }), INVALID, /for signal/],
  [() => connect({ host: 'localhost', port: 1, signal: AbortSignal.abort() }), 'ERR_ABORTED', /localhost:1/],
])('%s rejects', async (call, code, message) => {
  await expect(call()).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
});

test.each([[undefined], [null], [0], [''], [{ a: [1, 'é'] }], ['x'.repeat(4094)]])(
  'data %# arrives as it was',
  (data) => {
    const bytes = encodeData(data);
    expect(parseData(bytes, bytes.length)).toEqual(data);
  },
);

test('a greeting is told from the private data of another program, and checked', () => {
  const good = { mtu: 1024, maxMessageBytes: 2 ** 31, dataBytes: 4096 };
  expect(parseGreeting(Buffer.concat([encodeGreeting(good)], 56))).toEqual(good);
  for (const other of [Buffer.of(), Buffer.alloc(56), Buffer.alloc(56, 'P')])
    expect(parseGreeting(other)).toBeUndefined();
  const bad = [{ mtu: 1000 }, { maxMessageBytes: 0 }, { dataBytes: 4097 }].map((change) => ({ ...good, ...change }));
  for (const bytes of [...bad.map(encodeGreeting), encodeGreeting(good).fill(2, 8, 9)]) {
    expect(thrownBy(() => parseGreeting(bytes)).code).toBe('ERR_PROTOCOL');
  }
});

test("the path keeps the CM's GID and partition, within the limits of both ends and the site's settings", () => {
  const limits = { maxReadsIn: 16, maxReadsOut: 8 };
  const local = { mtu: 4096, maxMessageBytes: 2 ** 31, hopLimit: 64, trafficClass: 106, serviceLevel: 0, limits };
  const route = { port: 1, lid: 0, serviceLevel: 3, grh: { gidIndex: 5, hopLimit: 1, trafficClass: 0 } };
  const path = { route, pkeyIndex: 2, mtu: 4096, readsIn: 128, readsOut: 128 };
  expect(planCmPath(local, path, { mtu: 1024, maxMessageBytes: 131_072 })).toMatchObject({
    route: { serviceLevel: 3, grh: { gidIndex: 5, hopLimit: 64, trafficClass: 106 } },
    pkeyIndex: 2,
    mtu: 1024,
    readsIn: 16,
    readsOut: 8,
    messageLimit: 131_072,
  });
  expect(planCmPath(local, path, undefined)).toMatchObject({ mtu: 4096, messageLimit: 2 ** 30 });
});

test.each([
  ['127.0.1.1', 'ethernet', '::ffff:192.0.2.1', '192.0.2.1'],
  ['0.0.0.0', 'ethernet', '::ffff:192.0.2.1', '192.0.2.1'],
  ['::1', 'ethernet', '2001:db8::1', '2001:db8::1'],
  ['192.0.2.2', 'ethernet', '::ffff:192.0.2.1', '192.0.2.2'],
  ['127.0.0.1', 'infiniband', 'fe80::1', '127.0.0.1'],
])('%s, from a port on %s with the GID %s, is reached at %s', (address, linkLayer, gid, destination) => {
  expect(destinationOf(address, { linkLayer, gid })).toBe(destination);
});

test('an IPv4 address in its mapped form is taken as IPv4', async () => {
  expect(await addressesOf('::ffff:192.0.2.2', { gid: 'fe80::1' }, INVALID)).toEqual(['192.0.2.2']);
});

test('a destination can be reached from each address in its subnet, and this host from each address', () => {
  const own = ['127.0.0.1/8', '192.0.2.1/24', '192.0.2.11/24', '198.51.100.1/24'].map((cidr, index) => ({
    address: cidr.split('/')[0],
    cidr,
    isLoopback: index === 0,
  }));
  const routesTo = (address) => routesFrom(own, address).map(({ source, destination }) => `${source}>${destination}`);
  expect(routesTo('192.0.2.2')).toEqual(['192.0.2.1>192.0.2.2', '192.0.2.11>192.0.2.2']);
  expect(routesTo('203.0.113.1')).toEqual([]);
  expect(routesTo('::1')).toEqual(['192.0.2.1>192.0.2.1', '192.0.2.11>192.0.2.11', '198.51.100.1>198.51.100.1']);
});

test.each([
  ['an address', 1, /^ERR_WRONG_DEVICE/],
  ['a route', 3, /^ERR_PEER_UNREACHABLE .*no reason given/],
])("librdmacm's own failure with %s is not taken for EPERM", (_, type, expected) => {
  const channel = { context: { local: { name: 'mlx5_0', port: 1 } }, native: { destroyId() {} }, ids: new Map() };
  const id = new CmId(channel, 1, '192.0.2.2:7471');
  id.handle({ type, status: -1 });
  const { code, message } = thrownBy(() => id.call(() => {}));
  expect(`${code} ${message}`).toMatch(expected);
});

test('another port of the same device is the wrong device', () => {
  const context = { local: { name: 'mlx4_0', port: 1 } };
  const native = { queryPort: () => ({ name: 'mlx4_0', port: 2 }) };
  expect(new CmId({ context, native, ids: new Map() }, 1, '192.0.2.2:7471').checkPort()).toMatchObject({
    code: 'ERR_WRONG_DEVICE',
    message: expect.stringContaining("openDevice({ name: 'mlx4_0', port: 2 })"),
  });
});

test('librdmacm is loaded on first use, and its absence gives the remedy', async () => {
  // The dynamic loader finds this empty file first, and gives up.
  const directory = mkdtempSync(join(tmpdir(), 'prereg-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  writeFileSync(join(directory, 'librdmacm.so.1'), '');
  const { stdout, stderr } = await runScript(
    `import { verbs } from './dist/verbs/addon.js';
     import { openNativeChannel } from './dist/verbs/cm/channel.js';
     verbs();
     for (let i = 0; i < 2; i++) {
       try { openNativeChannel(); } catch ({ code, message }) { console.log(code, message); }
     }`,
    { env: { LD_LIBRARY_PATH: directory } },
  );
  expect(stdout, stderr).toMatch(/^(ERR_NO_RDMACM .*librdmacm\.so\.1.*Install it.*\n){2}$/);
});
