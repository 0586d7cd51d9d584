import { describe, expect, test } from 'vitest';
import { gidBytes } from '../../dist/verbs/gid.js';
import { choosePort } from '../../dist/verbs/port-choice.js';
import { describeDevice } from '../../dist/verbs/survey.js';
import {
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

const on = (port, options) => choosePort([device('nic', port)], options, undefined);
const where = ({ name, port }) => `${name}:${port}`;

test('the defaults on a RoCE port', () => {
  expect(on(ethernetPort())).toEqual({
    name: 'nic',
    emulated: false,
    port: 1,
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
    expect(where(choosePort([...unusable, good, ...two]))).toBe('good0:2');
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
    [{ port: 2 }, undefined, 'a:2'],
    [{ port: 1 }, 'b:2', 'b:1'],
    [{ name: 'a' }, 'b:2', 'a:1'],
    [{ name: 'b' }, 'not:valid', 'b:1'],
  ])('with options %j and PREREG_DEVICE %j is %s', (options, environment, expected) => {
    expect(where(choosePort(two, options, environment))).toBe(expected);
  });

  test.each([
    [{ name: 'c' }, undefined, "named 'c'. This host has"],
    [undefined, 'c', 'as PREREG_DEVICE asks'],
    [{ name: 'a', port: 3 }, undefined, 'a has no port 3'],
    [{ name: 'siw0' }, undefined, 'siw0 is an iWARP device'],
    [{ name: 'down0' }, undefined, 'in state down'],
  ])('is never another than %j or %j names', (options, environment, text) => {
    expect(() => choosePort([...unusable, ...two], options, environment)).toThrow(coded('ERR_NO_DEVICE', text));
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

  test.each([':1', 'a:', 'a:0', 'a:256', 'a:x', 'a:1:2', 'a b'])('PREREG_DEVICE=%s is refused', (text) => {
    expect(() => choosePort([], undefined, text)).toThrow(coded('ERR_INVALID_ARGUMENT', 'PREREG_DEVICE'));
  });
});

describe('the survey', () => {
  function survey({ attributes, gids = [], pkeys = [], ...methods }) {
    const context = {
      closed: false,
      queryDevice: () => ({ ...LIMITS, vendorId: 0x2c9, portCount: 1, maxRegionBytes: 2 ** 64, ...attributes }),
      queryPort: () => ({ state: 4, ethernet: true, gidSlots: gids.length, pkeySlots: pkeys.length }),
      queryGid: (_, index) => gids[index] && { raw: gidBytes(gids[index]), type: 2 },
      queryPkey: (_, index) => pkeys[index],
      close: () => {
        context.closed = true;
      },
      ...methods,
    };
    const info = describeDevice({ name: 'nic', transport: 0 }, () => context, 4096);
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
