import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addressOf, parseAddress, planPath, routeTo } from '../../dist/verbs/addressing.js';
import { gidBytes, gidKind, gidText, isGid } from '../../dist/verbs/gid.js';
import {
  choosePort,
  coded,
  device,
  ethernetPort,
  GLOBAL,
  IPV4,
  infinibandPort,
  LIMITS,
  LINK_LOCAL,
} from '../support/device-tables.js';

const local = (port, options) => choosePort([device('nic', port)], options);
const roce = local(ethernetPort());
const infiniband = local(infinibandPort());

describe('a GID', () => {
  test.each([
    [IPV4, '00000000000000000000ffffc0000201', 'ipv4'],
    [LINK_LOCAL, 'fe800000000000000e42a1fffe000001', 'link-local'],
    [GLOBAL, '20010db8000000000000000000000001', 'global'],
    ['fec0::', 'fec00000000000000000000000000000', 'global'],
    ['::', '00000000000000000000000000000000', 'zero'],
  ])('%s is %s, %s', (text, hex, kind) => {
    expect(Buffer.from(gidBytes(text)).toString('hex')).toBe(hex);
    expect(gidText(Buffer.from(hex, 'hex'))).toBe(text);
    expect(gidKind(text)).toBe(kind);
  });

  test('may be written as sysfs does', () => {
    expect(gidBytes('0000:0000:0000:0000:0000:FFFF:c000:0201')).toEqual(gidBytes(IPV4));
  });

  test('survives its text', () => {
    const groups = fc.array(fc.oneof(fc.constantFrom(0, 0, 0xffff), fc.nat(0xffff)), { minLength: 8, maxLength: 8 });
    const survives = (each) => {
      const raw = new Uint8Array(Uint16Array.from(each).buffer);
      expect(isGid(gidText(raw))).toBe(true);
      expect(gidBytes(gidText(raw))).toEqual(raw);
    };
    fc.assert(fc.property(groups, survives), { seed: 1, numRuns: 1000 });
  });
});

describe('an address', () => {
  const address = addressOf(roce, 17);

  test('survives JSON, and loses unknown fields', () => {
    expect(address).toMatchObject({ qpn: 17, gid: IPV4, mtu: 4096, linkLayer: 'ethernet', maxReads: 16 });
    expect(parseAddress(JSON.parse(JSON.stringify({ ...address, later: 1 })))).toEqual(address);
  });

  test('starts at a random sequence number of 24 bits', () => {
    const numbers = Array.from({ length: 200 }, () => addressOf(roce, 17).psn);
    expect(new Set(numbers).size).toBeGreaterThan(190);
    expect(Math.floor(Math.log2(Math.max(...numbers)))).toBe(23);
  });

  test('offers no more reads than verbs can express', () => {
    expect(addressOf({ ...roce, limits: { ...LIMITS, maxReadsIn: 256 } }, 17).maxReads).toBe(255);
  });

  test.each([[undefined], [null], ['{}'], [[]], [17]])('is not %j', (value) => {
    expect(() => parseAddress(value)).toThrow(coded('ERR_INVALID_ARGUMENT', "the peer's address"));
  });

  test.each(
    Object.entries({
      qpn: [1, 2 ** 24, '17'],
      psn: [-1, 2 ** 24, 0.5],
      lid: [-1, 2 ** 16],
      gid: ['', '192.0.2.1', 'fe80::1%eth0', '1::2::3', ['::1']],
      mtu: [0, 1500, 8192, '1024'],
      linkLayer: ['iwarp'],
      maxMessageBytes: [0, 2 ** 32],
      maxReads: [-1, 256],
    }),
  )('needs a valid %s', (field, values) => {
    for (const value of [...values, undefined, null]) {
      expect(() => parseAddress({ ...address, [field]: value })).toThrow(
        coded('ERR_INVALID_ARGUMENT', `for ${field} in`),
      );
    }
  });
});

describe('a route', () => {
  const ethernetPeer = { linkLayer: 'ethernet', lid: 1, gid: '::ffff:192.0.2.2' };
  const infinibandPeer = { linkLayer: 'infiniband', lid: 9, gid: 'fe80::2' };

  test('has a GRH on Ethernet, even if the ports report LID 1', () => {
    const port = local(ethernetPort({ lid: 1 }), { trafficClass: 106, serviceLevel: 3 });
    const grh = { gid: gidBytes(ethernetPeer.gid), gidIndex: 3, hopLimit: 64, trafficClass: 106 };
    expect(routeTo(port, ethernetPeer)).toEqual({ port: 1, lid: 0, serviceLevel: 3, grh });
  });

  test.each([
    ['in one subnet', false, 'fe80::2', false],
    ['to a peer that gives no GID', false, '::', false],
    ['to another subnet', false, 'fe80:0:0:1::2', true],
    ['from a port that requires a GRH', true, 'fe80::2', true],
  ])('on InfiniBand %s', (_, grhRequired, gid, global) => {
    const grh = global ? { gid: gidBytes(gid), gidIndex: 0, hopLimit: 64, trafficClass: 0 } : undefined;
    const route = routeTo(local(infinibandPort({ grhRequired })), { ...infinibandPeer, gid });
    expect(route).toEqual({ port: 1, lid: 9, serviceLevel: 0, grh });
  });

  test.each([
    ['its link layer is infiniband', roce, infinibandPeer],
    ['its link layer is ethernet', infiniband, ethernetPeer],
    ['only one is IPv4', roce, { ...ethernetPeer, gid: GLOBAL }],
    ['its GID is zero', roce, { ...ethernetPeer, gid: '::' }],
    ['its GID is zero', { ...infiniband, grhRequired: true }, { ...infinibandPeer, gid: '::' }],
    ['0 is not the LID', infiniband, { ...infinibandPeer, lid: 0 }],
    ['49152 is not the LID', infiniband, { ...infinibandPeer, lid: 0xc000 }],
  ])('is refused when %s', (text, port, peer) => {
    expect(() => routeTo(port, peer)).toThrow(coded('ERR_INVALID_ARGUMENT', text));
  });
});

describe('a path', () => {
  function bothWays(oneChanges, otherChanges) {
    const ports = [
      { ...roce, ...oneChanges },
      { ...roce, ...otherChanges },
    ];
    const [one, other] = ports.map((port, index) => addressOf(port, 17 + index));
    return [planPath(ports[0], one, other), planPath(ports[1], other, one)];
  }

  test('joins the two queue pairs, and gives up on a dead peer', () => {
    const [there, back] = bothWays();
    expect(there).toMatchObject({ peerQpn: 18, psn: back.peerPsn, peerPsn: back.psn });
    expect(back).toMatchObject({ peerQpn: 17, timeout: 17, retries: 6, rnrRetries: 7, rnrTimer: 1 });
    expect(bothWays({ emulated: true })[0].rnrTimer).toBe(12);
  });

  test.each([
    [2000, 17],
    [6000, 18],
    [30_000, 20],
    [2e9, 31],
  ])('with a failure timeout of %i ms has the ACK timeout %i', (failureTimeoutMs, timeout) => {
    expect(bothWays({ failureTimeoutMs })[0].timeout).toBe(timeout);
  });

  test('takes the smaller MTU', () => {
    expect(bothWays({ mtu: 4096 }, { mtu: 1024 }).map(({ mtu }) => mtu)).toEqual([1024, 1024]);
  });

  test.each([
    [2 ** 23, 2 ** 31, 2 ** 23],
    [2 ** 31, 2 ** 32 - 1, 2 ** 30],
  ])('between message limits of %i and %i allows %i', (one, other, limit) => {
    const paths = bothWays({ maxMessageBytes: one }, { maxMessageBytes: other });
    expect(paths.map(({ messageLimit }) => messageLimit)).toEqual([limit, limit]);
  });

  test('issues no more reads than one side can start and the other can serve', () => {
    const reads = (maxReadsIn, maxReadsOut) => ({ limits: { ...LIMITS, maxReadsIn, maxReadsOut } });
    expect(bothWays(reads(128, 128), reads(16, 8))).toMatchObject([
      { readsIn: 128, readsOut: 16 },
      { readsIn: 16, readsOut: 8 },
    ]);
  });
});
