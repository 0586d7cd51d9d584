// Which ports fit the options and the site's settings, and the GID and partition that each would use.
import { invalid, knownOptions, optionalInteger, show } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import { type Driver, driverOf, maxInlineOf } from './drivers.js';
import { gidKind } from './gid.js';
import {
  FULL_MEMBER,
  formatPartition,
  LAST_PORT,
  type NamedPort,
  PARTITION_BITS,
  parseDeviceList,
  readSiteSettings,
  type SiteSettings,
} from './site-settings.js';
import type { DeviceInfo, DeviceLimits, GidInfo, LinkLayer, PkeyInfo, PortInfo } from './survey.js';

export interface DeviceOptions {
  /** By default the fastest device with a usable port, among those that `PREREG_DEVICE` lists if it is set. */
  name?: string;
  /** Counted from 1. By default, the fastest usable one. */
  port?: number;
  /**
   * By default what `PREREG_GID_INDEX` or `PREREG_SUBNET` chooses. Or else 0 on InfiniBand, and on Ethernet the most
   * widely routable GID: RoCE v2 over IPv4, if there is one.
   */
  gidIndex?: number;
  /** By default that of `PREREG_PKEY`, or the first partition of which the port is a full member, or its first. */
  pkeyIndex?: number;
  /** 0 to 255, by default `PREREG_TRAFFIC_CLASS` or 0. On RoCE v2 its upper six bits are the DSCP. */
  trafficClass?: number;
  /** 0 to 15, by default `PREREG_SERVICE_LEVEL` or 0. */
  serviceLevel?: number;
  /** 1 to 255, by default 64. */
  hopLimit?: number;
}

/** The port that a device uses, with all that was decided about it. */
export interface LocalPort {
  name: string;
  driver: Driver;
  emulated: boolean;
  numaNode: number | undefined;
  port: number;
  linkLayer: LinkLayer;
  rateGbps: number;
  lid: number;
  managerLid: number;
  mtu: number;
  gidIndex: number;
  gid: string;
  gidType: GidInfo['type'];
  pkeyIndex: number;
  pkey: number;
  maxMessageBytes: number;
  maxInline: number;
  grhRequired: boolean;
  trafficClass: number;
  serviceLevel: number;
  hopLimit: number;
  failureTimeoutMs: number | undefined;
  limits: DeviceLimits;
}

/** The checked options, and the settings that they override. */
export interface WantedPort {
  /** Any port will do without it. */
  readonly named: readonly NamedPort[] | undefined;
  readonly options: DeviceOptions;
  readonly site: SiteSettings;
}

const OPTIONS = ['name', 'port', 'gidIndex', 'pkeyIndex', 'trafficClass', 'serviceLevel', 'hopLimit'] as const;
const DEFAULT_HOP_LIMIT = 64;

/** A name among the options overrides the whole of `PREREG_DEVICE`, whose ports are other devices'. */
export function wantedPort(options: DeviceOptions | undefined, env: NodeJS.ProcessEnv): WantedPort {
  const given = knownOptions('openDevice', options, OPTIONS);
  const { name } = given;
  if (name !== undefined && (typeof name !== 'string' || name === '')) throw invalid('name', "a device's name", name);
  return {
    named: name === undefined ? parseDeviceList(env.PREREG_DEVICE) : [{ name, port: undefined }],
    options: {
      name,
      port: optionalInteger('port', given.port, 1, LAST_PORT),
      gidIndex: optionalInteger('gidIndex', given.gidIndex, 0, 255),
      pkeyIndex: optionalInteger('pkeyIndex', given.pkeyIndex, 0, 0xffff),
      trafficClass: optionalInteger('trafficClass', given.trafficClass, 0, 255),
      serviceLevel: optionalInteger('serviceLevel', given.serviceLevel, 0, 15),
      hopLimit: optionalInteger('hopLimit', given.hopLimit, 1, 255),
    },
    site: readSiteSettings(env),
  };
}

export function portName({ name, port }: Pick<LocalPort, 'name' | 'port'>): string {
  return `${name}:${port}`;
}

/** Whether the GID stands for an address that an interface gives itself, which no router passes on. */
export function isLinkLocal(gid: string): boolean {
  return gidKind(gid) === 'link-local' || gid.startsWith('::ffff:169.254.');
}

function preferenceOf({ gid, type }: GidInfo): number {
  return (type === 'roce-v2' ? 0 : 4) + (isLinkLocal(gid) ? 2 : 0) + (gidKind(gid) === 'ipv4' ? 0 : 1);
}

function lacking(what: string, source: string | undefined, has: readonly (string | number)[]): string {
  return `is active, but has no ${what}${source === undefined ? '' : `, as ${source} asks`} (it has ${has.join(', ')})`;
}

/** Or why there is none. */
function chooseGid({ gids, linkLayer }: PortInfo, { options, site }: WantedPort): GidInfo | string {
  if (gids.length === 0) return 'is active, but has no GID';
  const index = options.gidIndex ?? site.gidIndex ?? (linkLayer === 'infiniband' ? 0 : undefined);
  const indexed = gids.filter((each) => index === undefined || each.index === index);
  if (indexed.length === 0) {
    const source = options.gidIndex === undefined && site.gidIndex !== undefined ? 'PREREG_GID_INDEX' : undefined;
    return lacking(
      `GID at index ${index}`,
      source,
      gids.map((each) => each.index),
    );
  }
  // InfiniBand's GIDs are not IP addresses.
  const subnet = options.gidIndex === undefined && linkLayer === 'ethernet' ? site.subnet : undefined;
  const inside = indexed.filter(({ gid }) => subnet?.has(gid) ?? true);
  if (inside.length > 0) return inside.toSorted((one, other) => preferenceOf(one) - preferenceOf(other))[0];
  const where = `${index === undefined ? '' : `at index ${index} `}in ${subnet?.text}`;
  return lacking(`GID ${where}`, 'PREREG_SUBNET', [...new Set(indexed.map(({ gid }) => gid))]);
}

/** Or why there is none. */
function choosePkey(
  { pkeys }: PortInfo,
  { options: { pkeyIndex }, site: { partition } }: WantedPort,
): PkeyInfo | string {
  if (pkeys.length === 0) return 'is active, but has no partition key';
  if (pkeyIndex !== undefined) {
    const indexes = pkeys.map(({ index }) => index);
    return pkeys[indexes.indexOf(pkeyIndex)] ?? lacking(`partition key at index ${pkeyIndex}`, undefined, indexes);
  }
  const fitting = pkeys.filter(({ pkey }) => partition === undefined || (pkey & PARTITION_BITS) === partition);
  if (fitting.length > 0) return fitting.find(({ pkey }) => (pkey & FULL_MEMBER) !== 0) ?? fitting[0];
  const keys = pkeys.map(({ pkey }) => formatPartition(pkey));
  return lacking(`key of the partition ${formatPartition(partition as number)}`, 'PREREG_PKEY', keys);
}

/** The port as we would use it, or why we cannot. */
function judgePort(device: DeviceInfo, limits: DeviceLimits, info: PortInfo, wanted: WantedPort): LocalPort | string {
  const { name, emulated, numaNode, vendorId = 0, partId = 0 } = device;
  const { port, state, linkLayer, rateGbps, lid, managerLid, mtu, maxMessageBytes, grhRequired } = info;
  const { options, site } = wanted;
  const label = `${name} port ${port}`;
  if (state !== 'active') return `${label} is in state ${state}`;
  const gid = chooseGid(info, wanted);
  if (typeof gid === 'string') return `${label} ${gid}`;
  const pkey = choosePkey(info, wanted);
  if (typeof pkey === 'string') return `${label} ${pkey}`;
  const driver = driverOf(vendorId, partId);
  return {
    name,
    driver,
    emulated,
    numaNode,
    port,
    linkLayer,
    rateGbps,
    lid,
    managerLid,
    mtu,
    gidIndex: gid.index,
    gid: gid.gid,
    gidType: gid.type,
    pkeyIndex: pkey.index,
    pkey: pkey.pkey,
    maxMessageBytes,
    maxInline: site.maxInline ?? maxInlineOf(driver),
    grhRequired,
    trafficClass: options.trafficClass ?? site.trafficClass ?? 0,
    serviceLevel: options.serviceLevel ?? site.serviceLevel ?? 0,
    hopLimit: options.hopLimit ?? DEFAULT_HOP_LIMIT,
    failureTimeoutMs: site.failureTimeoutMs,
    limits,
  };
}

function judgeDevice(device: DeviceInfo, wantedNumber: number | undefined, wanted: WantedPort): (LocalPort | string)[] {
  const { name, transport, limits } = device;
  if (transport === 'iwarp') return [`${name} is an iWARP device, and only RoCE and InfiniBand are supported`];
  if (transport !== 'infiniband') return [`${name} is neither a RoCE nor an InfiniBand device`];
  if (limits === undefined) return [`${name} cannot be opened (${device.error})`];
  const ports = device.ports.filter(({ port }) => wantedNumber === undefined || port === wantedNumber);
  if (ports.length === 0) return [`${name} has no port ${wantedNumber ?? 'at all'}`];
  return ports.map((port) => judgePort(device, limits, port, wanted));
}

function noDevice(cause: string): RdmaError {
  return new RdmaError('ERR_NO_DEVICE', `${cause}. Run \`prereg doctor\` for the remedy.`);
}

/** In the order of `PREREG_DEVICE`, or else of the names, which unlike the kernel's order is alike on like hosts. */
export function wantedDevices(
  devices: readonly DeviceInfo[],
  { named, options }: WantedPort,
): { device: DeviceInfo; port: number | undefined }[] {
  // Not localeCompare, whose first call takes milliseconds.
  const sortable = ({ name }: DeviceInfo): string => name.replace(/\d+/g, (digits) => digits.padStart(8, '0'));
  const sorted = devices.toSorted((one, other) => (sortable(one) < sortable(other) ? -1 : 1));
  return (named ?? sorted.map(({ name }) => ({ name, port: undefined }))).flatMap(({ name, port }) =>
    devices.filter((device) => device.name === name).map((device) => ({ device, port: options.port ?? port })),
  );
}

/** At least one, each once, in the order of `wantedDevices`. */
export function usablePorts(devices: readonly DeviceInfo[], wanted: WantedPort): LocalPort[] {
  if (devices.length === 0) throw noDevice('This host has no RDMA device, though soft-RoCE can add one');
  const candidates = wantedDevices(devices, wanted);
  if (candidates.length === 0) {
    const source = wanted.options.name === undefined ? ', as PREREG_DEVICE asks' : '';
    const asked = wanted.named?.map(({ name }) => show(name)).join(' or ');
    const names = devices.map(({ name }) => name).join(', ');
    throw noDevice(`No RDMA device is named ${asked}${source}. This host has ${names}`);
  }
  const verdicts = candidates.flatMap(({ device, port }) => judgeDevice(device, port, wanted));
  const usable = verdicts.filter((verdict) => typeof verdict !== 'string');
  if (usable.length === 0) throw noDevice(`No RDMA port is usable: ${verdicts.join('; ')}`);
  return [...new Map(usable.map((local) => [portName(local), local])).values()];
}
