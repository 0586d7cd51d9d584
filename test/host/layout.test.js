// Which transport joins two ranks, and which addresses TCP offers and tries.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseSubnet } from '../../dist/base/subnet.js';
import { formatBusinessCard, profileOf } from '../../dist/mpi/business-card.js';
import { Layout, readLayout, unusedDeviceWarning } from '../../dist/mpi/layout.js';
import { addressesToOffer, addressesToTry } from '../../dist/tcp/addresses.js';
import { runs } from '../support/fuzz.js';

const AUTO = { network: '1', user: '0', shm: true, verbs: true, tcp: true };

test('shared memory comes first, then verbs where both ends have a port, and then TCP', () => {
  const ranks = [
    { host: 0 },
    { host: 0, verbs: false },
    { host: 1 },
    { host: 0, network: '2' },
    { host: 0, user: '7', verbs: false },
  ];
  const layout = new Layout(ranks.map((each) => ({ ...AUTO, ...each })));
  expect([1, 2, 3, 4].map((peer) => layout.routeOf(0, peer))).toEqual(['shm', 'verbs', 'verbs', 'tcp']);
  expect([0, 2, 3, 4].map((peer) => layout.routeOf(1, peer))).toEqual(['shm', 'tcp', 'tcp', 'tcp']);
});

test('what a layout says of the whole job agrees with a look at every pair', () => {
  const often = fc.oneof({ arbitrary: fc.constant(true), weight: 4 }, fc.boolean());
  const offer = fc.record({
    host: fc.nat(2),
    network: fc.constantFrom('1', '1', '2'),
    user: fc.constant('0'),
    shm: often,
    verbs: fc.boolean(),
    tcp: often,
  });
  const property = fc.property(fc.array(offer, { minLength: 1, maxLength: 6 }), (offers) => {
    const layout = new Layout(offers);
    const routes = offers.flatMap((_, a) => offers.slice(0, a).map((_, b) => layout.routeOf(a, b)));
    const unjoined = layout.findUnjoined();
    expect(unjoined !== undefined).toBe(routes.includes(undefined));
    if (unjoined === undefined) expect(layout.usesTcp).toBe(routes.includes('tcp'));
    else expect(layout.routeOf(...unjoined)).toBeUndefined();
  });
  fc.assert(property, runs(3000));
});

const cardOf = ({ verbs = 'v', shm = 's', network = 1, whyNoVerbs }) =>
  formatBusinessCard({ shm, verbs, layout: `${network},0,1`, whyNoVerbs }, { ...profileOf({}), host: 'h' });

test.each([
  ['alike, only rank 0 reads them', {}, 100 + 99, false],
  ['not alike in verbs, all do', { verbs: '' }, 100 * 100 + 99, true],
  ["not alike in a host's namespaces, all do", { network: 2 }, 100 * 100 + 99, false],
])('if the cards of a large job are %s', async (_, odd, expectedFetches, usesTcp) => {
  const cards = Array.from({ length: 100 }, (_, rank) => cardOf(rank === 77 ? odd : {}));
  let [fetches, publishVerdict] = [0];
  const verdict = new Promise((resolve) => {
    publishVerdict = resolve;
  });
  const readBy = async (card, rank) => {
    const fetchCard = (peer, done, round) => ++fetches && (round === 'layout' ? verdict.then(done) : done(cards[peer]));
    const launcher = { rank, size: 100, hostOf: (peer) => peer >> 2, fetchCard };
    return (await readLayout(launcher, card, async (text) => (rank === 0 ? publishVerdict(text) : verdict))).layout;
  };
  const layouts = await Promise.all(cards.map(readBy));
  expect(fetches).toBe(expectedFetches);
  const summaryOf = (layout) =>
    [layout.usesTcp, layout.hostCount, layout.routeOf(76, 77), layout.routeOf(0, 77)].join();
  expect(new Set(layouts.map(summaryOf)).size).toBe(1);
  expect(layouts[9].usesTcp).toBe(usesTcp);
});

test.each([
  [
    'a port that cannot be used',
    [{}, {}, { verbs: '', whyNoVerbs: 'It is down.' }],
    /rank 2 on h goes unused.* It is down\.$/,
  ],
  ['the only host with a device', [{ verbs: '' }, {}], /rank 1 on h goes unused.* rank 0 on h, for one, has no device/],
  ['no device anywhere', [{ verbs: '' }, { verbs: '' }], undefined],
  ['devices that are all in use', [{}, {}, { verbs: '' }], undefined],
  ['a rank that has asked for TCP', [{}, { verbs: '', shm: '' }], undefined],
])('the warning of an unused device: %s', async (_, ranks, expected) => {
  const cards = ranks.map(cardOf);
  const launcher = {
    rank: 0,
    size: cards.length,
    hostOf: (rank) => rank,
    fetchCard: (rank, done) => done(cards[rank]),
  };
  const { layout } = await readLayout(launcher, cards[0]);
  expect(unusedDeviceWarning(layout, cards)).toEqual(expected && expect.stringMatching(expected));
});

const hostWith = (cidrs) =>
  Object.entries(cidrs).flatMap(([name, list]) =>
    list.split(' ').map((cidr) => ({ name, cidr, address: cidr.split('/')[0], isLoopback: name === 'lo' })),
  );
const HOST = hostWith({
  lo: '127.0.0.1/8',
  docker0: '172.17.0.1/16',
  tun0: '10.8.0.6/24',
  eth0: '2001:db8::5/64 192.0.2.5/24',
});

test('a host offers its real interfaces before its bridges and tunnels, or what PREREG_SUBNET names', () => {
  expect(addressesToOffer(HOST)).toEqual(['192.0.2.5', '2001:db8::5', '172.17.0.1', '10.8.0.6']);
  const offeredIn = (subnet) => addressesToOffer(HOST, parseSubnet('PREREG_SUBNET', subnet));
  expect(['10.8.0.0/16', '2001:db8::/32', '127.0.0.0/8'].map(offeredIn)).toEqual([
    ['10.8.0.6'],
    ['2001:db8::5'],
    ['127.0.0.1'],
  ]);
});

test("another host's addresses on our own links are tried first, and those that we have too only if there is no other", () => {
  const offered = ['198.51.100.9', '172.17.0.1', '10.8.0.7', '192.0.2.9'];
  expect(addressesToTry(offered, HOST)).toEqual(['192.0.2.9', '198.51.100.9', '10.8.0.7']);
  expect(addressesToTry(['172.17.0.1', '192.0.2.5'], HOST)).toEqual(['192.0.2.5', '172.17.0.1']);
});
