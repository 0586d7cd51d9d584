import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { distanceToNode } from '../../dist/base/processors.js';
import { driverOf, maxInlineOf } from '../../dist/verbs/drivers.js';
import { gidBytes } from '../../dist/verbs/gid.js';
import { describeDevice } from '../../dist/verbs/survey.js';
import {
  choosePort,
  coded,
  device,
  ethernetPort,
  GLOBAL,
  IPV4,
  infinibandPort,
  iwarpDevice,
  LIMITS,
  LINK_LOCAL,
  lockedDevice,
  v1,
  v2,
} from '../support/device-tables.js';

const on = (port, options, env) => choosePort([device('nic', port)], options, env);
const where = ({ name, port }) => `${name}:${port}`;

test('the defaults on a RoCE port', () => {
  expect(on(ethernetPort())).toEqual({
    name: 'nic',
    driver: 'other',
    emulated: false,
    port: 1,
    rateGbps: 100,
    managerLid: 0,
    gidType: 'roce-v2',
    pkey: 0xffff,
    maxInline: 256,
    linkLayer: 'ethernet',
    lid: 0,
    mtu: 4096,
    gidIndex: 3,
    gid: IPV4,
    pkeyIndex: 0,
    maxMessageBytes: 2 ** 30,
    grhRequired: false,
    trafficClass: 0,
    serviceLevel: 0,
    hopLimit: 64,
    limits: LIMITS,
  });
});

describe('the GID', () => {
  test.each([
    ['IPv4 v2 after empty slots', [v1(0, LINK_LOCAL), v2(1, LINK_LOCAL), v1(6, IPV4), v2(9, IPV4)], 9],
    ['IPv4 before global IPv6', [v2(0, GLOBAL), v2(1, IPV4)], 1],
    [
      'an address that was given before one that the interface gave itself',
      [v2(0, '::ffff:169.254.0.1'), v2(1, GLOBAL)],
      1,
    ],
    ['global IPv6 before link-local', [v2(0, LINK_LOCAL), v1(1, IPV4), v2(2, GLOBAL)], 2],
    ['link-local v2 before any v1', [v1(0, IPV4), v2(1, LINK_LOCAL)], 1],
    ['v1 if there is nothing else', [v1(4, LINK_LOCAL)], 4],
    ['the first of equals', [v2(1, IPV4), v2(2, '::ffff:192.0.2.9')], 1],
  ])('is %s', (_, gids, index) => {
    expect(on(ethernetPort({ gids })).gidIndex).toBe(index);
  });

  test('is index 0 on InfiniBand', () => {
    const gids = [LINK_LOCAL, GLOBAL].map((gid, index) => ({ index, gid, type: 'infiniband' }));
    expect(on(infinibandPort({ gids }))).toMatchObject({ gidIndex: 0, gid: LINK_LOCAL });
  });

  test('follows gidIndex, unless that slot is empty', () => {
    expect(on(ethernetPort(), { gidIndex: 0 })).toMatchObject({ gidIndex: 0, gid: LINK_LOCAL });
    expect(() => on(ethernetPort(), { gidIndex: 4 })).toThrow(
      coded('ERR_NO_DEVICE', 'no GID at index 4 (it has 0, 1, 2, 3)'),
    );
  });
});

describe('the partition key', () => {
  const pkeys = (entries) => Object.entries(entries).map(([index, pkey]) => ({ index: Number(index), pkey }));

  test.each([
    ['a full member after a limited one', { 0: 0x7fff, 1: 0x8001 }, undefined, 1],
    ['the first limited one if none is full', { 1: 0x0002, 2: 0x7fff }, undefined, 1],
    ['the one that pkeyIndex names', { 0: 0xffff, 1: 0x8001 }, 1, 1],
    ['index 0 if pkeyIndex says so', { 0: 0x7fff, 1: 0x8001 }, 0, 0],
  ])('is %s', (_, entries, pkeyIndex, expected) => {
    expect(on(infinibandPort({ pkeys: pkeys(entries) }), { pkeyIndex }).pkeyIndex).toBe(expected);
  });

  test('is refused if its slot is empty', () => {
    expect(() => on(infinibandPort(), { pkeyIndex: 1 })).toThrow(coded('ERR_NO_DEVICE', 'no partition key at index 1'));
  });
});

describe('the device', () => {
  const unusable = [
    device('down0', ethernetPort({ state: 'down' }), infinibandPort({ port: 2, state: 'init' })),
    lockedDevice('locked0'),
    iwarpDevice('siw0'),
    { ...device('efa0', ethernetPort()), transport: 'other' },
    device('bare0', ethernetPort({ gids: [] })),
  ];
  const two = ['a', 'b'].map((name) => device(name, ethernetPort(), ethernetPort({ port: 2 })));

  test('is the next with an active port', () => {
    const good = device('good0', ethernetPort({ state: 'down' }), ethernetPort({ port: 2 }));
    expect(where(choosePort([...unusable, good]))).toBe('good0:2');
  });

  test.each([
    'down0 port 1 is in state down',
    'down0 port 2 is in state init',
    'locked0 cannot be opened (ibv_open_device failed: Permission denied)',
    'siw0 is an iWARP device',
    'efa0 is neither',
    'bare0 port 1 is active, but has no GID',
  ])('when there is none, the error says: %s', (text) => {
    expect(() => choosePort(unusable)).toThrow(coded('ERR_NO_DEVICE', text));
  });

  test.each([
    [undefined, '', 'a:1'],
    [undefined, 'b', 'b:1'],
    [undefined, 'b:2', 'b:2'],
    [undefined, 'b:2,a', 'b:2'],
    [undefined, 'c,b', 'b:1'],
    [{ port: 2 }, undefined, 'a:2'],
    [{ port: 1 }, 'b:2', 'b:1'],
    [{ name: 'a' }, 'b:2', 'a:1'],
    [{ name: 'b' }, 'not:valid', 'b:1'],
  ])('with options %j and PREREG_DEVICE %j is %s', (options, environment, expected) => {
    expect(where(choosePort(two, options, { PREREG_DEVICE: environment }))).toBe(expected);
  });

  test.each([
    [{ name: 'c' }, undefined, "named 'c'. This host has"],
    [undefined, 'c', 'as PREREG_DEVICE asks'],
    [{ name: 'a', port: 3 }, undefined, 'a has no port 3'],
    [{ name: 'siw0' }, undefined, 'siw0 is an iWARP device'],
    [{ name: 'down0' }, undefined, 'in state down'],
  ])('is never another than %j or %j names', (options, environment, text) => {
    expect(() => choosePort([...unusable, ...two], options, { PREREG_DEVICE: environment })).toThrow(
      coded('ERR_NO_DEVICE', text),
    );
  });

  test('is missing on a host without RDMA', () => {
    expect(() => choosePort([])).toThrow(coded('ERR_NO_DEVICE', 'soft-RoCE'));
  });
});

describe('options', () => {
  test('reach the port', () => {
    const options = { trafficClass: 106, serviceLevel: 3, hopLimit: 2 };
    expect(on(ethernetPort(), options)).toMatchObject(options);
  });

  test.each([
    ['name', ''],
    ['name', 3],
    ['port', 0],
    ['port', '1'],
    ['gidIndex', -1],
    ['gidIndex', 256],
    ['pkeyIndex', 0.5],
    ['trafficClass', 256],
    ['serviceLevel', 16],
    ['hopLimit', 0],
    ['hopLimit', null],
  ])('%s: %j is refused, even with no device', (name, value) => {
    expect(() => choosePort([], { [name]: value })).toThrow(coded('ERR_INVALID_ARGUMENT', name));
  });

  test('must be known, and in an object', () => {
    expect(() => choosePort([], { gid: 1 })).toThrow(coded('ERR_UNKNOWN_OPTION', "'gid'"));
    expect(() => choosePort([], 'rxe0')).toThrow(coded('ERR_INVALID_ARGUMENT', 'an object'));
  });

  test.each([':1', 'a:', 'a:0', 'a:256', 'a:x', 'a:1:2', 'a b', 'a,', ',a', 'a, b'])(
    'PREREG_DEVICE=%s is refused',
    (text) => {
      expect(() => choosePort([], undefined, { PREREG_DEVICE: text })).toThrow(
        coded('ERR_INVALID_ARGUMENT', 'PREREG_DEVICE'),
      );
    },
  );
});

describe('the ranking', () => {
  const infiniband = (name, lid, changes, numaNode) => ({
    ...device(name, infinibandPort({ lid, ...changes })),
    numaNode,
  });
  const roce = (name, changes) => device(name, ethernetPort(changes));
  const ofRanks = (devices, locality, env) =>
    [0, 1, 2, 3].map((localRank) => choosePort(devices, undefined, env, { localRank, ...locality }).name).join(' ');

  test.each([
    ['the fastest', [roce('a', { rateGbps: 25 }), infiniband('b', 2, { rateGbps: 56 }), roce('c')], 'c'],
    ['InfiniBand at the same rate', [roce('a'), infiniband('b', 2)], 'b'],
    ['hardware before soft-RoCE', [{ ...roce('a'), emulated: true }, roce('b', { rateGbps: 10 })], 'b'],
    ['the first by name', [roce('mlx5_10'), roce('mlx5_2'), roce('mlx5_3')], 'mlx5_2'],
  ])('takes %s, in whatever order they are listed', (_, devices, name) => {
    for (const list of [devices, devices.toReversed()]) expect(ofRanks(list)).toBe(Array(4).fill(name).join(' '));
  });

  test('spreads ranks over the equal ports of one fabric, or over those that PREREG_DEVICE lists', () => {
    const devices = [
      infiniband('a', 2),
      infiniband('b', 3),
      infiniband('c', 4),
      infiniband('slow', 5, { rateGbps: 56 }),
    ];
    expect(ofRanks(devices)).toBe('a b c a');
    expect(ofRanks(devices, {}, { PREREG_DEVICE: 'c,a' })).toBe('c a c a');
    expect(ofRanks([roce('a'), roce('b')], { sharesSubnet: () => true })).toBe('a b a b');
  });

  test.each([
    ['another subnet manager', { managerLid: 9 }],
    ['another prefix', { gids: [{ index: 0, gid: 'fec0::1', type: 'infiniband' }] }],
    ['the same LID', { lid: 2 }],
    ['another partition', { pkeys: [{ index: 0, pkey: 0x8001 }] }],
  ])('keeps them off a port with %s, however near', (_, changes) => {
    const devices = [infiniband('a', 2, {}, 1), infiniband('b', 3, changes, 0)];
    expect(ofRanks(devices, { distanceTo: (node) => 10 + node })).toBe('a a a a');
  });

  test('keeps them off a port whose datagram does not arrive, and sends none from the first', () => {
    const reaches = vi.fn((from) => from.name !== 'b');
    const devices = [infiniband('a', 2), infiniband('b', 3), infiniband('c', 4)];
    expect(ofRanks(devices, { reaches })).toBe('a c c a');
    expect(reaches.mock.calls.map(([from, to]) => from.name + to.name)).toEqual(['ba', 'ca', 'ca']);
  });

  test.each([
    [2, 'in blocks', (rank) => rank >> 1],
    [2, 'in turn', (rank) => rank % 2],
    [4, 'in blocks', (rank) => rank >> 2],
    [4, 'in turn', (rank) => rank % 2],
  ])('with %i ports and as many ranks on each of two nodes, placed %s, gives each a near one', (each, _, nodeOf) => {
    const devices = Array.from({ length: 2 * each }, (_, i) => infiniband(`nic${i}`, 2 + i, {}, Math.floor(i / each)));
    const chosen = devices.map((_, localRank) =>
      choosePort(devices, undefined, {}, { localRank, distanceTo: (node) => (node === nodeOf(localRank) ? 10 : 32) }),
    );
    expect(chosen.map(({ numaNode }) => numaNode)).toEqual(devices.map((_, rank) => nodeOf(rank)));
    expect(new Set(chosen.map(({ name }) => name)).size).toBe(2 * each);
  });

  test("a node's distance is that from the nearest allowed processor", () => {
    const directory = mkdtempSync(join(tmpdir(), 'prereg-nodes-'));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    const nodes = { 0: ['0-3', '10 12 32'], 2: ['4-7,12', '12 10 32'], 10: ['8-11', '32 32 10'] };
    for (const [node, [processors, distances]] of Object.entries(nodes)) {
      mkdirSync(join(directory, `node${node}`));
      writeFileSync(join(directory, `node${node}/cpulist`), `${processors}\n`);
      writeFileSync(join(directory, `node${node}/distance`), `${distances}\n`);
    }
    expect(['1', '12', '9', '7-8'].map((allowed) => distanceToNode(0, allowed, directory))).toEqual([10, 12, 32, 12]);
    expect(distanceToNode(5, '1', directory)).toBe(Number.POSITIVE_INFINITY);
  });
});

describe("a site's settings", () => {
  const vlans = ethernetPort({
    gids: [v1(0, IPV4), v2(1, IPV4), v1(2, '::ffff:198.51.100.1'), v2(3, '::ffff:198.51.100.1'), v2(4, GLOBAL)],
  });
  const partitions = infinibandPort({ pkeys: [0xffff, 0x0002, 0x8002].map((pkey, index) => ({ index, pkey })) });

  test.each([
    [{ PREREG_TRAFFIC_CLASS: '106', PREREG_SERVICE_LEVEL: '3' }, vlans, { trafficClass: 106, serviceLevel: 3 }],
    [{ PREREG_GID_INDEX: '0' }, vlans, { gidIndex: 0 }],
    [{ PREREG_SUBNET: '198.51.100.0/24' }, vlans, { gidIndex: 3 }],
    [{ PREREG_SUBNET: '2001:db8::/32' }, vlans, { gidIndex: 4 }],
    [{ PREREG_SUBNET: '198.51.100.0/24' }, partitions, { gidIndex: 0 }],
    [{ PREREG_PKEY: '0x8002' }, partitions, { pkeyIndex: 2 }],
    [{ PREREG_PKEY: '2' }, partitions, { pkeyIndex: 2 }],
    [{ PREREG_FAILURE_TIMEOUT: '2m', PREREG_MAX_INLINE: '0' }, vlans, { failureTimeoutMs: 120_000, maxInline: 0 }],
    [{ PREREG_TRAFFIC_CLASS: '', PREREG_PKEY: '', PREREG_SUBNET: '' }, vlans, { trafficClass: 0, gidIndex: 1 }],
  ])('%j reach the port', (env, port, expected) => {
    expect(on(port, undefined, env)).toMatchObject(expected);
  });

  test("yield to a program's options", () => {
    const env = { PREREG_TRAFFIC_CLASS: '106', PREREG_SUBNET: '198.51.100.0/24', PREREG_PKEY: '0x8002' };
    const options = { trafficClass: 0, gidIndex: 1, pkeyIndex: 0 };
    expect(on(vlans, options, env)).toMatchObject(options);
  });

  test.each([
    [{ PREREG_GID_INDEX: '9' }, 'no GID at index 9, as PREREG_GID_INDEX asks (it has 0, 1, 2, 3, 4)'],
    [{ PREREG_SUBNET: '10.0.0.0/8' }, 'no GID in 10.0.0.0/8, as PREREG_SUBNET asks (it has ::ffff:192.0.2.1, '],
    [{ PREREG_SUBNET: '192.0.2.0/24', PREREG_GID_INDEX: '3' }, 'no GID at index 3 in 192.0.2.0/24'],
    [{ PREREG_PKEY: '0x8002' }, 'partition 0x0002, as PREREG_PKEY asks (it has 0xffff)'],
  ])('%j that no port fits are named', (env, text) => {
    expect(() => on(vlans, undefined, env)).toThrow(coded('ERR_NO_DEVICE', text));
  });

  test.each(
    Object.entries({
      PREREG_TRAFFIC_CLASS: ['256', '-1', '1.5', 'low', ' 1', '1e2'],
      PREREG_SERVICE_LEVEL: ['16'],
      PREREG_GID_INDEX: ['256'],
      PREREG_SUBNET: ['192.0.2.0', '192.0.2.0/33', 'eth0/24', '::/129', 'fe80::%eth0/64'],
      PREREG_PKEY: ['0', '0x8000', '65536', 'ffff'],
      PREREG_MAX_INLINE: ['257'],
      PREREG_RELAXED_ORDERING: ['yes', '2'],
      PREREG_FAILURE_TIMEOUT: ['30', '1s', 'never'],
    }).flatMap(([name, values]) => values.map((value) => [name, value])),
  )('%s=%s is refused by name, even with no device', (name, value) => {
    expect(() => choosePort([], undefined, { [name]: value })).toThrow(coded('ERR_INVALID_ARGUMENT', name));
  });
});

describe('a driver', () => {
  test.each([
    [0x2c9, 0x1003, 'mlx4'],
    [0x2c9, 0x673c, 'mlx4'],
    [0x2c9, 0x1011, 'mlx5'],
    [0x2c9, 0xa2d6, 'mlx5'],
    [0x14e4, 0x1750, 'bnxt_re'],
    [0x8086, 0x1003, 'other'],
  ])('of vendor %i and part %i is %s', (vendorId, partId, driver) => {
    expect(driverOf(vendorId, partId)).toBe(driver);
  });

  test.each([
    ['libibverbs.so.1.14.56.0', 0],
    ['libibverbs.so.1.14.57.0', 256],
    ['libibverbs.so.1', 0],
  ])('bnxt_re beside %s may send %i bytes inline', (file, bytes) => {
    expect(maxInlineOf('bnxt_re', () => `7f00-7f01 r--p 0 fe:00 1 /usr/lib64/${file}\n`)).toBe(bytes);
  });
});

describe('the survey', () => {
  function survey({ attributes, path, link, gids = [], pkeys = [], ...methods }) {
    const context = {
      closed: false,
      queryDevice: () => ({ ...LIMITS, vendorId: 0x2c9, portCount: 1, maxRegionBytes: 2 ** 64, ...attributes }),
      queryPort: () => ({ state: 4, ethernet: true, ...link, gidSlots: gids.length, pkeySlots: pkeys.length }),
      queryGid: (_, index) => gids[index] && { raw: gidBytes(gids[index]), type: 2 },
      queryPkey: (_, index) => pkeys[index],
      close: () => {
        context.closed = true;
      },
      ...methods,
    };
    const info = describeDevice({ name: 'nic', transport: 0, path }, () => context, 4096);
    expect(context.closed).toBe(true);
    return info;
  }
  const fail = () => {
    throw new Error('no way');
  };

  test.each([
    ['whole pages', { maxRegionBytes: 2 ** 31 - 1 }, 2 ** 31 - 4096, false],
    ['a safe integer', {}, 2 ** 53 - 4096, false],
    ['1 GiB on soft-RoCE', { vendorId: 0xffffff }, 2 ** 30, true],
  ])('limits a region to %s', (_, attributes, regionLimit, emulated) => {
    expect(survey({ attributes })).toMatchObject({ emulated, limits: { regionLimit } });
  });

  test.each([
    [32, 1, 25],
    [16, 2, 56],
    [64, 16, 100],
    [128, 2, 400],
    [0, 0, 0],
  ])('reads the speed %i and the width %i as %i Gb/s', (speed, width, rateGbps) => {
    expect(survey({ link: { speed, width } }).ports[0].rateGbps).toBe(rateGbps);
  });

  test.each([
    ['1\n', 1],
    ['-1\n', undefined],
  ])('reads the NUMA node %j as %s', (text, node) => {
    const path = mkdtempSync(join(tmpdir(), 'prereg-device-'));
    onTestFinished(() => rmSync(path, { recursive: true }));
    mkdirSync(join(path, 'device'));
    writeFileSync(join(path, 'device/numa_node'), text);
    expect(survey({ path }).numaNode).toBe(node);
  });

  test('skips empty slots and keeps the indexes', () => {
    const [port] = survey({ gids: [LINK_LOCAL, undefined, '::', IPV4], pkeys: [0x8000, 0x8001, 0] }).ports;
    expect(port).toMatchObject({
      state: 'active',
      gids: [v2(0, LINK_LOCAL), v2(3, IPV4)],
      pkeys: [{ index: 1, pkey: 0x8001 }],
    });
  });

  test('lists a device that fails, with the reason', () => {
    expect(survey({ queryPort: fail })).toMatchObject({ error: 'no way', ports: [] });
    expect(describeDevice({ name: 'siw0', transport: 1 }, fail, 4096)).toEqual({
      name: 'siw0',
      transport: 'iwarp',
      emulated: false,
      error: 'no way',
      ports: [],
    });
  });
});
