import { expect, test } from 'vitest';
import { formatDiagnosis } from '../../dist/cli/doctor.js';
import { diagnose } from '../../dist/cli/doctor-checks.js';
import {
  device,
  ethernetPort,
  infinibandPort,
  iwarpDevice,
  LINK_LOCAL,
  LOCALITY,
  lockedDevice,
  v1,
  v2,
} from '../support/device-tables.js';

const UNLIMITED = Number.POSITIVE_INFINITY;
const healthy = {
  devices: [device('nic', ethernetPort())],
  env: {},
  locality: LOCALITY,
  kernel: { devices: ['nic'], hasUverbs: true, hasDeviceNodes: true },
  memlock: { limit: UNLIMITED, hardLimit: UNLIMITED, pinned: 0, exempt: false },
  hugePages: { free: 512, transparent: 'never' },
  module: { installed: true, loaded: true, capsMb: { user_limit_mb: 1024, total_limit_mb: 2048 } },
  maxMapCount: 65530,
};

const failure = (code, message) => ({ devices: [], failure: { code, message } });
const unlisted = (kernel) => ({ devices: [], kernel: { ...healthy.kernel, ...kernel } });
const port = (info) => ({ devices: [device('nic', info)] });
const memlock = (limit, exempt = false) => ({ memlock: { limit, hardLimit: limit, pinned: 0, exempt } });
const module = (changes) => ({ module: { ...healthy.module, ...changes } });
const unloaded = (installed) => ({ module: { installed, loaded: false, openError: 'ENOENT' } });
const caps = (user, total) => module({ capsMb: { user_limit_mb: user, total_limit_mb: total } });
const statuses = (changes) =>
  diagnose({ ...healthy, ...changes })
    .checks.map(({ status }) => status)
    .join(' ');

test.each([
  ['RoCE', {}],
  ['InfiniBand', port(infinibandPort())],
  [
    'a good device after bad ones',
    { devices: [lockedDevice('a'), device('b', ethernetPort({ state: 'down' })), ...healthy.devices] },
  ],
  ['a module that insmod loaded', module({ installed: false })],
  ['PREREG_DEVICE', { env: { PREREG_DEVICE: 'nic:1' } }],
  ['a limit that CAP_IPC_LOCK lifts', memlock(65536, true)],
  ['huge pages on request', { hugePages: { free: 0, transparent: 'never', collapses: true } }],
  ['transparent huge pages', { hugePages: { free: 0, transparent: 'advise' } }],
])('a host with %s passes every check', (_, changes) => {
  expect(statuses(changes)).toBe('ok ok ok ok ok ok ok ok ok ok ok');
});

test.each([
  ['no addon', 'library', 'fail', failure('ERR_NO_ADDON', 'Install g++.'), /core addon/, /Install g\+\+/],
  ['no libibverbs', 'library', 'fail', failure('ERR_NO_VERBS', 'Install rdma-core.'), /libibverbs/, /rdma-core/],
  ['a listing that fails', 'devices', 'fail', failure('ERR_SYSTEM', 'not permitted'), /not permitted/, /--device/],
  [
    'no device',
    'devices',
    'fail',
    unlisted({ devices: [] }),
    /no RDMA device/,
    /modprobe rdma_rxe.*rdma link add rxe0/,
  ],
  ['no ib_uverbs', 'devices', 'fail', unlisted({ hasUverbs: false }), /kernel has nic/, /modprobe ib_uverbs/],
  ['no device node', 'devices', 'fail', unlisted({ hasDeviceNodes: false }), /no uverbs node/, /--device/],
  ['no provider', 'devices', 'fail', unlisted({}), /lists no device/, /ibverbs-providers/],
  ['no permission', 'devices', 'fail', { devices: [lockedDevice('nic')] }, /Permission denied/, /chmod/],
  ['only iWARP', 'devices', 'fail', { devices: [iwarpDevice('siw0')] }, /siw0 \(iWARP/, /rdma_rxe/],
  ['an unknown PREREG_DEVICE', 'devices', 'fail', { env: { PREREG_DEVICE: 'other' } }, /'other'/, /one of: nic/],
  ['a malformed PREREG_DEVICE', 'devices', 'fail', { env: { PREREG_DEVICE: 'nic:x' } }, /'nic:x'/, /one of: nic/],
  ['an unknown port', 'port', 'fail', { env: { PREREG_DEVICE: 'nic:2' } }, /no such port/, /PREREG_DEVICE/],
  ['Ethernet down', 'port', 'fail', port(ethernetPort({ state: 'down' })), /nic:1 is in state down/, /ip link set/],
  ['InfiniBand down', 'port', 'fail', port(infinibandPort({ state: 'down' })), /state down/, /cable/],
  ['no subnet manager', 'port', 'fail', port(infinibandPort({ state: 'init' })), /state init/, /opensm/],
  ['a bad setting', 'settings', 'fail', { env: { PREREG_SERVICE_LEVEL: '16' } }, /PREREG_SERVICE_LEVEL/, /unset/],
  ['a subnet that no port has', 'gid', 'fail', { env: { PREREG_SUBNET: '10.0.0.0/8' } }, /PREREG_SUBNET asks/, /unset/],
  [
    'a listed device that is absent',
    'devices',
    'warn',
    { env: { PREREG_DEVICE: 'nic,other' } },
    /'other'/,
    /one of: nic/,
  ],
  [
    'a limited member',
    'gid',
    'warn',
    port(infinibandPort({ pkeys: [{ index: 0, pkey: 0x7fff }] })),
    /limited/,
    /full member/,
  ],
  [
    'a faster port passed over',
    'choice',
    'warn',
    { devices: [...healthy.devices, device('fast', infinibandPort({ rateGbps: 400 }))], env: { PREREG_DEVICE: 'nic' } },
    /^nic:1 is chosen, at 100 Gb\/s.* fast:1 is passed over, at 400 Gb\/s/,
    /PREREG_DEVICE=fast:1/,
  ],
  ['no GID', 'gid', 'fail', port(ethernetPort({ gids: [] })), /no usable GID/, /ip address add/],
  ['no partition', 'gid', 'fail', port(infinibandPort({ pkeys: [] })), /no partition key/, /partitions\.conf/],
  ['no IP address', 'gid', 'warn', port(ethernetPort({ gids: [v2(0, LINK_LOCAL)] })), /router/, /ip address add/],
  ['only RoCE v1', 'gid', 'warn', port(ethernetPort({ gids: [v1(0, LINK_LOCAL)] })), /roce-v1/, /RoCE v2/],
  ['a memlock of 64 KiB', 'memlock', 'fail', memlock(65536), /64 KiB/, /ulimit -l unlimited/],
  ['a memlock of 8 MiB', 'memlock', 'warn', memlock(2 ** 23), /8 MiB/, /limits\.conf/],
  ['no huge pages', 'huge-pages', 'warn', { hugePages: { free: 0, transparent: 'never' } }, /small/, /nr_hugepages/],
  ['no module', 'module', 'warn', unloaded(false), /not installed.*Only bootLwk/, /DKMS/],
  ['an unloaded module', 'module', 'warn', unloaded(true), /not loaded/, /^Run `sudo modprobe prereg/],
  ['a refused module', 'module', 'warn', module({ openError: 'EACCES' }), /may not open/, /usermod -aG rdma/],
  ['no /dev/prereg', 'module', 'warn', module({ openError: 'ENOENT' }), /is loaded, but/, /--device \/dev\/prereg/],
  ['a low cap for a user', 'module-caps', 'warn', caps(8, 2048), /8 MiB for each/, /user_limit_mb`\.$/],
  ['a low total cap', 'module-caps', 'warn', caps(1024, 0), /0 B in total/, /total_limit_mb/],
  ['few mappings', 'map-count', 'warn', { maxMapCount: 1000 }, /is 1000/, /sysctl vm\.max_map_count=65530/],
])('%s makes the %s check %s, with its remedy', (_, name, status, changes, summary, remedy) => {
  const { ok, checks } = diagnose({ ...healthy, ...changes });
  const faults = checks.filter((check) => check.status === 'fail' || check.status === 'warn');
  expect(faults).toMatchObject([{ name, status, summary: expect.stringMatching(summary) }]);
  expect(faults[0].remedy.join(' ')).toMatch(remedy);
  expect(ok).toBe(status === 'warn');
});

test('a failure skips only the checks that depend on it', () => {
  expect(statuses(failure('ERR_NO_VERBS', ''))).toBe('fail skip skip ok skip skip ok ok ok ok ok');
  expect(statuses(port(ethernetPort({ state: 'down' })))).toBe('ok ok fail ok skip skip ok ok ok ok ok');
  expect(statuses(unloaded(false))).toBe('ok ok ok ok ok ok ok ok warn skip ok');
});

test('the report names the chosen GID, puts each remedy under its check, and ends in the verdict', () => {
  expect(formatDiagnosis(diagnose(healthy))).toMatch(
    /^ok +gid +nic:1 will use GID 3, ::ffff:192\.0\.2\.1 .*can do RDMA\. .*selftest.*$/ms,
  );
  expect(formatDiagnosis(diagnose({ ...healthy, ...memlock(0) }))).toMatch(
    /^fail +memlock [^\n]*\n +In a shell.*cannot do RDMA/ms,
  );
});

test("it gives each port's rate, and says which is chosen and why", () => {
  const fast = ['b', 'c', 'd'].map((name, index) => device(name, infinibandPort({ lid: 2 + index, rateGbps: 200 })));
  const reasonWith = (devices, locality) => {
    const { checks } = diagnose({
      ...healthy,
      devices: [device('a', ethernetPort({ rateGbps: 25 })), ...devices],
      locality: { ...LOCALITY, ...locality },
    });
    expect(checks.find(({ name }) => name === 'port').summary).toMatch(
      /a:1 is active \(ethernet, 25 Gb\/s.*b:1 .* 200 Gb\/s/,
    );
    return checks.find(({ name }) => name === 'choice').summary;
  };
  expect(reasonWith(fast.slice(0, 1))).toBe('b:1 is chosen, at 200 Gb/s. It is the fastest.');
  expect(reasonWith(fast, { reaches: ({ name }) => name !== 'c' })).toContain(
    'fastest, b:1, d:1, which local ranks take in turn',
  );
  expect(reasonWith(fast, { reaches: () => false })).toContain('not known to be on one fabric');
});
