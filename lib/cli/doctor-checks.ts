import { show } from '../base/arguments.js';
import { toRdmaError } from '../base/errors.js';
import { formatSize, MiB } from '../base/size.js';
import { INSTALL_MODULE, JOIN_GROUP, MODULE_DEVICE, MODULE_PARAMETERS } from '../lwk/module-errors.js';
import { gidKind } from '../verbs/gid.js';
import { MEMLOCK_REMEDIES } from '../verbs/memlock.js';
import { choosePort, type LocalPort, wantedPort } from '../verbs/port-choice.js';
import type { DeviceInfo, PortInfo } from '../verbs/survey.js';
import type { Facts } from './doctor-facts.js';

export interface Finding {
  /** Only `fail` stops RDMA from working. */
  status: 'ok' | 'warn' | 'fail' | 'skip';
  summary: string;
  remedy: readonly string[];
}

function finding(status: Finding['status'], summary: string, remedy: readonly string[] = []): Finding {
  return { status, summary, remedy: [...new Set(remedy)] };
}

interface Check {
  name: string;
  /** An earlier check. This one is skipped if that one failed or was skipped. */
  needs?: string;
  run(facts: Facts): Finding;
}

export interface Diagnosis {
  ok: boolean;
  checks: ({ name: string } & Finding)[];
}

/** Less than this leaves no room for a queue pair, its completion queue and a small pool. */
const MIN_MEMLOCK = MiB;
const HUGE_PAGE = 2 * MiB;
const TRANSPARENT_POLICIES = ['always', 'within_size', 'advise', 'force'];

const ADD_SOFT_ROCE = [
  'To add soft-RoCE on an Ethernet interface, with its name from `ip -brief address` in place of eth0:',
  '  sudo modprobe rdma_rxe',
  '  sudo rdma link add rxe0 type rxe netdev eth0',
];
const PASS_TO_CONTAINER = 'In a container, pass the devices in: `--device /dev/infiniband --network host` for Docker.';
const ADD_ADDRESS = [
  "Give the port's interface, which `rdma link` names, an IPv4 address: `sudo ip address add ADDRESS/PREFIX dev NAME`.",
  'In a container, that interface must be inside it: `--network host` for Docker.',
];

function checkLibrary({ failure }: Facts): Finding {
  if (failure?.code !== 'ERR_NO_ADDON' && failure?.code !== 'ERR_NO_VERBS') {
    return finding('ok', 'libibverbs and both addons load.');
  }
  const what = failure.code === 'ERR_NO_ADDON' ? 'The core addon' : 'libibverbs, or the addon that uses it,';
  return finding('fail', `${what} does not load.`, [failure.message]);
}

/** Finds the layer at which the kernel's devices go missing. */
function explainNoDevice({ devices, hasUverbs, hasDeviceNodes }: Facts['kernel']): Finding {
  if (devices.length === 0) {
    return finding('fail', 'This host has no RDMA device.', [
      'If it has an RDMA NIC, load its driver, such as `sudo modprobe mlx5_ib`.',
      ...ADD_SOFT_ROCE,
    ]);
  }
  const has = `The kernel has ${devices.join(', ')}, but`;
  if (!hasUverbs) return finding('fail', `${has} offers no verbs to programs.`, ['Run `sudo modprobe ib_uverbs`.']);
  if (!hasDeviceNodes) return finding('fail', `${has} /dev/infiniband has no uverbs node.`, [PASS_TO_CONTAINER]);
  return finding('fail', `${has} libibverbs lists no device.`, [
    "Install the device's provider. On Debian: `sudo apt-get install ibverbs-providers`.",
  ]);
}

function isUsable({ transport, error }: DeviceInfo): boolean {
  return transport === 'infiniband' && error === undefined;
}

function describeDevice({ name, transport, emulated, error }: DeviceInfo): string {
  if (transport !== 'infiniband')
    return `${name} (${transport === 'iwarp' ? 'iWARP' : 'its transport'} is unsupported)`;
  if (error !== undefined) return `${name} (${error})`;
  return emulated ? `${name} (soft-RoCE)` : name;
}

function remedyForDevice({ transport }: DeviceInfo): string[] {
  if (transport !== 'infiniband') return ['Use a RoCE or InfiniBand device.', ...ADD_SOFT_ROCE];
  return ['Let this user open the device: `sudo chmod a+rw /dev/infiniband/uverbs*`.', PASS_TO_CONTAINER];
}

function wantedDevices({ devices, wantedDevice }: Facts): DeviceInfo[] {
  const wanted = wantedPort(undefined, wantedDevice);
  return devices.filter(({ name }) => wanted.name === undefined || name === wanted.name);
}

function checkDevices(facts: Facts): Finding {
  const { devices, failure, wantedDevice } = facts;
  if (failure !== undefined) return finding('fail', `${failure.message}.`, [PASS_TO_CONTAINER]);
  if (devices.length === 0) return explainNoDevice(facts.kernel);
  const chooseAnother = [`Unset PREREG_DEVICE, or set it to one of: ${devices.map(({ name }) => name).join(', ')}.`];
  let wanted: DeviceInfo[];
  try {
    wanted = wantedDevices(facts);
  } catch (thrown) {
    return finding('fail', toRdmaError(thrown).message, chooseAnother);
  }
  if (wanted.length === 0)
    return finding('fail', `PREREG_DEVICE is ${show(wantedDevice)}: no such device.`, chooseAnother);
  const summary = `Found ${wanted.map(describeDevice).join(', ')}.`;
  return wanted.some(isUsable) ? finding('ok', summary) : finding('fail', summary, wanted.flatMap(remedyForDevice));
}

function wantedPorts(facts: Facts): (PortInfo & { name: string })[] {
  const wanted = wantedPort(undefined, facts.wantedDevice);
  return wantedDevices(facts)
    .filter(isUsable)
    .flatMap(({ name, ports }) => ports.map((port) => ({ name, ...port })))
    .filter(({ port }) => wanted.port === undefined || port === wanted.port);
}

function remedyForPort({ linkLayer, state }: PortInfo): string {
  if (linkLayer === 'ethernet') {
    return "Check the cable, and bring up the port's interface, which `rdma link` names: `sudo ip link set NAME up`.";
  }
  if (state === 'down') return 'Check the cable and the switch; `ibstat` shows the physical state.';
  return 'Start a subnet manager on one host of the fabric: `sudo systemctl start opensm`.';
}

function checkPorts(facts: Facts): Finding {
  const ports = wantedPorts(facts);
  if (ports.length === 0) {
    return finding('fail', 'The device has no such port.', [
      'Correct the port in PREREG_DEVICE; `rdma link` lists them.',
    ]);
  }
  const states = ports.map(({ name, port, state, linkLayer, mtu }) =>
    state === 'active'
      ? `${name}:${port} is active (${linkLayer}, MTU ${mtu})`
      : `${name}:${port} is in state ${state}`,
  );
  const summary = `${states.join('; ')}.`;
  if (ports.some(({ state }) => state === 'active')) return finding('ok', summary);
  return finding('fail', summary, ports.map(remedyForPort));
}

function explainNoAddress(ports: (PortInfo & { name: string })[]): Finding {
  const lacks = ports.map(
    ({ name, port, pkeys }) => `${name}:${port} has no ${pkeys.length === 0 ? 'partition key' : 'usable GID'}`,
  );
  const remedy = ports.flatMap(({ linkLayer }) =>
    linkLayer === 'ethernet' ? ADD_ADDRESS : ["Add the port to a partition in the subnet manager's partitions.conf."],
  );
  return finding('fail', `${lacks.join('; ')}.`, remedy);
}

function checkGid(facts: Facts): Finding {
  const active = wantedPorts(facts).filter(({ state }) => state === 'active');
  let local: LocalPort;
  try {
    local = choosePort(facts.devices, undefined, facts.wantedDevice);
  } catch {
    return explainNoAddress(active);
  }
  const { name, port, gid, gidIndex, pkeyIndex } = local;
  const chosen = active.find((each) => each.name === name && each.port === port);
  const type = chosen?.gids.find(({ index }) => index === gidIndex)?.type;
  const summary = `${name}:${port} will use GID ${gidIndex}, ${gid} (${type}), and partition key index ${pkeyIndex}.`;
  if (type === 'infiniband' || (type === 'roce-v2' && gidKind(gid) !== 'link-local')) return finding('ok', summary);
  const remedy = type === 'roce-v1' ? ["Turn on RoCE v2 in the NIC's settings, if it has it."] : ADD_ADDRESS;
  return finding('warn', `${summary} That GID cannot cross a router.`, remedy);
}

function checkMemlock({ memlock: { limit, hardLimit, exempt } }: Facts): Finding {
  if (limit === Number.POSITIVE_INFINITY) return finding('ok', 'There is no limit on pinned memory.');
  if (exempt)
    return finding('ok', `The limit of ${formatSize(limit)} does not apply, as this process has CAP_IPC_LOCK.`);
  const hard =
    hardLimit === Number.POSITIVE_INFINITY ? 'there is no hard limit' : `hard limit ${formatSize(hardLimit)}`;
  const summary = `All pools and queues of a process must fit in ${formatSize(limit)} (${hard}).`;
  return finding(limit < MIN_MEMLOCK ? 'fail' : 'warn', summary, MEMLOCK_REMEDIES);
}

function checkHugePages({ hugePages: { free, transparent } }: Facts): Finding {
  if (free > 0) return finding('ok', `${formatSize(free * HUGE_PAGE)} of reserved 2 MiB pages are free.`);
  if (TRANSPARENT_POLICIES.includes(transparent)) {
    return finding('ok', `Shared memory can have transparent huge pages (${transparent}).`);
  }
  return finding('warn', 'Pools will use small pages. They work, but a NIC has more of them to translate.', [
    'To reserve 1 GiB: `echo 512 | sudo tee /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages`.',
    'Or, to reserve nothing: `echo advise | sudo tee /sys/kernel/mm/transparent_hugepage/shmem_enabled`.',
  ]);
}

const CHECKS: readonly Check[] = [
  { name: 'library', run: checkLibrary },
  { name: 'devices', needs: 'library', run: checkDevices },
  { name: 'port', needs: 'devices', run: checkPorts },
  { name: 'gid', needs: 'port', run: checkGid },
  { name: 'memlock', run: checkMemlock },
  { name: 'huge-pages', run: checkHugePages },
  { name: 'module', run: checkModule },
  { name: 'module-caps', run: checkModuleCaps },
  { name: 'map-count', run: checkMapCount },
];

export function diagnose(facts: Facts): Diagnosis {
  const checks: Diagnosis['checks'] = [];
  for (const { name, needs, run } of CHECKS) {
    const blocked = checks.some((each) => each.name === needs && (each.status === 'fail' || each.status === 'skip'));
    checks.push({ name, ...(blocked ? finding('skip', `Waits for the ${needs} check to pass.`) : run(facts)) });
  }
  return { ok: checks.every(({ status }) => status !== 'fail'), checks };
}

const SMALL_CAP_MB = 64;
const DEFAULT_MAP_COUNT = 65_530;

/** Only bootLwk needs the module, so its checks warn and never fail. */
function unusable(summary: string, ...remedy: string[]): Finding {
  return finding('warn', `${summary} Only bootLwk needs it.`, remedy);
}

function checkModule({ module: { installed, loaded, openError } }: Facts): Finding {
  if (openError === undefined) return finding('ok', `The module prereg is loaded, and ${MODULE_DEVICE} opens.`);
  const passIn = `In a container, pass the device in: \`--device ${MODULE_DEVICE}\` for Docker.`;
  if (openError === 'EACCES' || openError === 'EPERM') {
    return unusable(`This user may not open ${MODULE_DEVICE}.`, JOIN_GROUP, passIn);
  }
  if (loaded) {
    const reload = 'Elsewhere, load it again: `sudo rmmod prereg && sudo modprobe prereg`.';
    return unusable(`The module prereg is loaded, but ${MODULE_DEVICE} does not open (${openError}).`, passIn, reload);
  }
  if (installed) return unusable('The module prereg is installed, but not loaded.', 'Run `sudo modprobe prereg`.');
  return unusable('The module prereg is not installed for this kernel.', INSTALL_MODULE);
}

function checkModuleCaps({ module: { capsMb } }: Facts): Finding {
  if (capsMb === undefined) return finding('skip', 'The caps show once the module is loaded.');
  const [user, total] = [capsMb.user_limit_mb, capsMb.total_limit_mb].map((mb) => formatSize(mb * MiB));
  const summary = `LWK partitions may take ${user} for each user, and ${total} in total.`;
  const remedy = Object.entries(capsMb)
    .filter(([, mb]) => mb < SMALL_CAP_MB)
    .map(([name]) => `To allow 1 GiB: \`echo 1024 | sudo tee ${MODULE_PARAMETERS}/${name}\`.`);
  return finding(remedy.length > 0 ? 'warn' : 'ok', summary, remedy);
}

function checkMapCount({ maxMapCount }: Facts): Finding {
  if (maxMapCount === undefined) return finding('skip', 'vm.max_map_count cannot be read.');
  const summary = `vm.max_map_count is ${maxMapCount}; each allocation of an LWK takes up to two mappings.`;
  if (maxMapCount >= DEFAULT_MAP_COUNT) return finding('ok', summary);
  return finding('warn', summary, [`Restore Linux's default: \`sudo sysctl vm.max_map_count=${DEFAULT_MAP_COUNT}\`.`]);
}
