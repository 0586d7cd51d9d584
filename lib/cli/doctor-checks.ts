import { show } from '../base/arguments.js';
import { toRdmaError } from '../base/errors.js';
import { formatSize, MiB } from '../base/size.js';
import { INSTALL_MODULE, JOIN_GROUP, MODULE_DEVICE, MODULE_PARAMETERS } from '../lwk/module-errors.js';
import { HUGE_PAGE } from '../memory/memfd-backing.js';
import { MEMLOCK_REMEDIES } from '../verbs/memlock.js';
import { isLinkLocal, type LocalPort, portName, usablePorts, wantedDevices, wantedPort } from '../verbs/port-choice.js';
import { type PortChoice, rankPorts } from '../verbs/port-ranking.js';
import {
  FULL_MEMBER,
  formatPartition,
  parseDeviceList,
  readSiteSettings,
  SITE_VARIABLES,
} from '../verbs/site-settings.js';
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
  /** Earlier checks. This one is skipped if one of them failed or was skipped. */
  needs?: readonly string[];
  run(facts: Facts): Finding;
}

export interface Diagnosis {
  ok: boolean;
  checks: ({ name: string } & Finding)[];
}

/** Less than this leaves no room for a queue pair, its completion queue and a small pool. */
const MIN_MEMLOCK = MiB;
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

function describeDevice({ name, transport, emulated, error, limits }: DeviceInfo): string {
  if (transport !== 'infiniband')
    return `${name} (${transport === 'iwarp' ? 'iWARP' : 'its transport'} is unsupported)`;
  if (error !== undefined) return `${name} (${error})`;
  if (limits?.maxSharedDepth === 0) return `${name} (no shared receive queue, so each connection pins more)`;
  return emulated ? `${name} (soft-RoCE)` : name;
}

function remedyForDevice({ transport }: DeviceInfo): string[] {
  if (transport !== 'infiniband') return ['Use a RoCE or InfiniBand device.', ...ADD_SOFT_ROCE];
  return ['Let this user open the device: `sudo chmod a+rw /dev/infiniband/uverbs*`.', PASS_TO_CONTAINER];
}

function checkSettings({ env }: Facts): Finding {
  try {
    readSiteSettings(env);
  } catch (thrown) {
    return finding('fail', toRdmaError(thrown).message, ['Correct that variable, or unset it.']);
  }
  const set = SITE_VARIABLES.filter((name) => env[name]).map((name) => `${name}=${env[name]}`);
  return finding('ok', set.length === 0 ? 'The environment changes no default.' : `${set.join(', ')}.`);
}

/** Without the other settings, which have a check of their own. */
function candidatesOf({ devices, env: { PREREG_DEVICE } }: Facts): ReturnType<typeof wantedDevices> {
  return wantedDevices(devices, wantedPort(undefined, { PREREG_DEVICE }));
}

function checkDevices(facts: Facts): Finding {
  const { devices, failure, env } = facts;
  if (failure !== undefined) return finding('fail', `${failure.message}.`, [PASS_TO_CONTAINER]);
  if (devices.length === 0) return explainNoDevice(facts.kernel);
  const chooseAnother = [`Unset PREREG_DEVICE, or set it to one of: ${devices.map(({ name }) => name).join(', ')}.`];
  let wanted: DeviceInfo[];
  try {
    wanted = [...new Set(candidatesOf(facts).map(({ device }) => device))];
  } catch (thrown) {
    return finding('fail', toRdmaError(thrown).message, chooseAnother);
  }
  if (wanted.length === 0)
    return finding('fail', `PREREG_DEVICE is ${show(env.PREREG_DEVICE)}: no such device.`, chooseAnother);
  const summary = `Found ${wanted.map(describeDevice).join(', ')}.`;
  if (!wanted.some(isUsable)) return finding('fail', summary, wanted.flatMap(remedyForDevice));
  const absent = parseDeviceList(env.PREREG_DEVICE)?.find(({ name }) => !wanted.some((each) => each.name === name));
  if (absent === undefined) return finding('ok', summary);
  return finding('warn', `${summary} PREREG_DEVICE also lists ${show(absent.name)}, which is not here.`, chooseAnother);
}

type NamedPortInfo = PortInfo & { name: string };

function portsOf(device: DeviceInfo): NamedPortInfo[] {
  return isUsable(device) ? device.ports.map((port) => ({ name: device.name, ...port })) : [];
}

function wantedPorts(facts: Facts): NamedPortInfo[] {
  return candidatesOf(facts).flatMap(({ device, port }) =>
    portsOf(device).filter((each) => each.port === (port ?? each.port)),
  );
}

export function formatRate(rateGbps: number): string {
  return rateGbps > 0 ? `${rateGbps} Gb/s` : 'an unknown rate';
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
  const states = ports.map(({ name, port, state, linkLayer, rateGbps, mtu }) =>
    state === 'active'
      ? `${name}:${port} is active (${linkLayer}, ${formatRate(rateGbps)}, MTU ${mtu})`
      : `${name}:${port} is in state ${state}`,
  );
  const summary = `${states.join('; ')}.`;
  if (ports.some(({ state }) => state === 'active')) return finding('ok', summary);
  return finding('fail', summary, ports.map(remedyForPort));
}

function explainNoAddress(ports: NamedPortInfo[]): Finding {
  const lacks = ports.map(
    ({ name, port, pkeys }) => `${name}:${port} has no ${pkeys.length === 0 ? 'partition key' : 'usable GID'}`,
  );
  const remedy = ports.flatMap(({ linkLayer }) =>
    linkLayer === 'ethernet' ? ADD_ADDRESS : ["Add the port to a partition in the subnet manager's partitions.conf."],
  );
  return finding('fail', `${lacks.join('; ')}.`, remedy);
}

const choices = new WeakMap<Facts, PortChoice>();

/** It is made once, since it may send datagrams. It throws if no port is usable. */
function choiceOf(facts: Facts): PortChoice {
  const { devices, env, locality } = facts;
  const choice = choices.get(facts) ?? rankPorts(usablePorts(devices, wantedPort(undefined, env)), locality, true);
  choices.set(facts, choice);
  return choice;
}

function checkGid(facts: Facts): Finding {
  let local: LocalPort;
  try {
    ({ local } = choiceOf(facts));
  } catch (thrown) {
    const active = wantedPorts(facts).filter(({ state }) => state === 'active');
    if (active.every(({ gids, pkeys }) => gids.length === 0 || pkeys.length === 0)) return explainNoAddress(active);
    const cause = toRdmaError(thrown).message.replace(/ Run `prereg doctor`.*/, '');
    return finding('fail', cause, ['Set that variable to what a port has, or unset it.']);
  }
  const { gid, gidIndex, gidType, pkey, pkeyIndex } = local;
  const partition = `partition key ${formatPartition(pkey)} (index ${pkeyIndex})`;
  const summary = `${portName(local)} will use GID ${gidIndex}, ${gid} (${gidType}), and ${partition}.`;
  if ((pkey & FULL_MEMBER) === 0) {
    const remedy = "Make the port a full member in the subnet manager's partitions.conf, or set PREREG_PKEY.";
    return finding('warn', `${summary} It is a limited member, and two of those cannot reach each other.`, [remedy]);
  }
  if (gidType === 'infiniband' || (gidType === 'roce-v2' && !isLinkLocal(gid))) return finding('ok', summary);
  const remedy = gidType === 'roce-v1' ? ["Turn on RoCE v2 in the NIC's settings, if it has it."] : ADD_ADDRESS;
  return finding('warn', `${summary} That GID cannot cross a router.`, remedy);
}

function checkChoice(facts: Facts): Finding {
  const { local, reason } = choiceOf(facts);
  const among = facts.env.PREREG_DEVICE ? 'Within PREREG_DEVICE, it' : 'It';
  const summary = `${portName(local)} is chosen, at ${formatRate(local.rateGbps)}. ${among} is ${reason}.`;
  const faster = facts.devices
    .flatMap((device) => (device.emulated ? [] : portsOf(device)))
    .find(({ state, rateGbps }) => state === 'active' && rateGbps > local.rateGbps);
  if (faster === undefined) return finding('ok', summary);
  return finding('warn', `${summary} ${portName(faster)} is passed over, at ${formatRate(faster.rateGbps)}.`, [
    `To use that one, or to see why it is unusable: \`PREREG_DEVICE=${portName(faster)} prereg doctor\`.`,
  ]);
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

function checkHugePages({ hugePages: { free, transparent, collapses } }: Facts): Finding {
  if (free > 0) return finding('ok', `${formatSize(free * HUGE_PAGE)} of reserved 2 MiB pages are free.`);
  if (collapses) return finding('ok', 'Pools get transparent huge pages, with no set-up.');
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
  { name: 'devices', needs: ['library'], run: checkDevices },
  { name: 'port', needs: ['devices'], run: checkPorts },
  { name: 'settings', run: checkSettings },
  { name: 'gid', needs: ['port', 'settings'], run: checkGid },
  { name: 'choice', needs: ['gid'], run: checkChoice },
  { name: 'memlock', run: checkMemlock },
  { name: 'huge-pages', run: checkHugePages },
  { name: 'module', run: checkModule },
  { name: 'module-caps', run: checkModuleCaps },
  { name: 'map-count', run: checkMapCount },
];

export function diagnose(facts: Facts): Diagnosis {
  const checks: Diagnosis['checks'] = [];
  for (const { name, needs, run } of CHECKS) {
    const blocker = checks.find((each) => needs?.includes(each.name) && ['fail', 'skip'].includes(each.status));
    checks.push({ name, ...(blocker ? finding('skip', `Waits for the ${blocker.name} check to pass.`) : run(facts)) });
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
