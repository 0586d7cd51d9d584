import { invalid, knownOptions, optionalInteger, show } from '../base/arguments.js';
import { RdmaError } from '../base/errors.js';
import { type GidKind, gidKind } from './gid.js';
import type { DeviceInfo, DeviceLimits, GidInfo, LinkLayer, PkeyInfo, PortInfo } from './survey.js';

export interface DeviceOptions {
  /** By default, the device that `PREREG_DEVICE` names, or else the first with a usable port. */
  name?: string;
  /** Counted from 1. By default, the first usable one. */
  port?: number;
  /** By default 0 on InfiniBand, and on Ethernet the most widely routable GID: RoCE v2 over IPv4, if there is one. */
  gidIndex?: number;
  /** By default, the first partition of which the port is a full member, or else its first partition. */
  pkeyIndex?: number;
  /** 0 to 255, by default 0. On RoCE v2 its upper six bits are the DSCP. */
  trafficClass?: number;
  /** 0 to 15, by default 0. */
  serviceLevel?: number;
  /** 1 to 255, by default 64. */
  hopLimit?: number;
}

/** The port that a device uses, with all that was decided about it. */
export interface LocalPort {
  name: string;
  emulated: boolean;
  port: number;
  linkLayer: LinkLayer;
  lid: number;
  mtu: number;
  gidIndex: number;
  gid: string;
  pkeyIndex: number;
  maxMessageBytes: number;
  grhRequired: boolean;
  trafficClass: number;
  serviceLevel: number;
  hopLimit: number;
  limits: DeviceLimits;
}

const OPTIONS = ['name', 'port', 'gidIndex', 'pkeyIndex', 'trafficClass', 'serviceLevel', 'hopLimit'] as const;
const DEFAULT_HOP_LIMIT = 64;
const LAST_PORT = 255;
const FULL_MEMBER = 0x8000;
const ROCE_V2_PREFERENCE: readonly GidKind[] = ['ipv4', 'global', 'link-local'];

function fromEnvironment(text: string | undefined): Pick<DeviceOptions, 'name' | 'port'> {
  if (!text) return {};
  const match = /^([^:\s]+)(?::([1-9]\d{0,2}))?$/.exec(text);
  if (match === null || Number(match[2]) > LAST_PORT) {
    throw invalid('PREREG_DEVICE', "a device's name with an optional port, such as 'mlx5_0' or 'mlx5_0:1',", text);
  }
  return { name: match[1], port: match[2] === undefined ? undefined : Number(match[2]) };
}

/** The checked options. A name among them overrides the whole of `PREREG_DEVICE`, whose port is another device's. */
export function wantedPort(options: DeviceOptions | undefined, environment: string | undefined): DeviceOptions {
  const given = knownOptions('openDevice', options, OPTIONS);
  const { name } = given;
  if (name !== undefined && (typeof name !== 'string' || name === '')) throw invalid('name', "a device's name", name);
  const named = name === undefined ? fromEnvironment(environment) : { name };
  return {
    name: named.name,
    port: optionalInteger('port', given.port, 1, LAST_PORT) ?? named.port,
    gidIndex: optionalInteger('gidIndex', given.gidIndex, 0, 255),
    pkeyIndex: optionalInteger('pkeyIndex', given.pkeyIndex, 0, 0xffff),
    trafficClass: optionalInteger('trafficClass', given.trafficClass, 0, 255),
    serviceLevel: optionalInteger('serviceLevel', given.serviceLevel, 0, 15),
    hopLimit: optionalInteger('hopLimit', given.hopLimit, 1, 255),
  };
}

function rankOf({ gid, type }: GidInfo): number {
  return type === 'roce-v2' ? ROCE_V2_PREFERENCE.indexOf(gidKind(gid)) : ROCE_V2_PREFERENCE.length;
}

function chooseGid(port: PortInfo, wanted: number | undefined): GidInfo | undefined {
  const index = wanted ?? (port.linkLayer === 'infiniband' ? 0 : undefined);
  if (index !== undefined) return port.gids.find((each) => each.index === index);
  return port.gids.toSorted((one, other) => rankOf(one) - rankOf(other))[0];
}

function choosePkey({ pkeys }: PortInfo, wanted: number | undefined): PkeyInfo | undefined {
  if (wanted !== undefined) return pkeys.find((each) => each.index === wanted);
  return pkeys.find(({ pkey }) => (pkey & FULL_MEMBER) !== 0) ?? pkeys[0];
}

function lacking(what: string, wanted: number | undefined, entries: { index: number }[]): string {
  if (entries.length === 0) return `is active, but has no ${what}`;
  const indexes = entries.map(({ index }) => index).join(', ');
  return `is active, but has no ${what} at index ${wanted ?? 0} (it has ${indexes})`;
}

/** The port as we would use it, or why we cannot. */
function judgePort(
  device: DeviceInfo,
  limits: DeviceLimits,
  info: PortInfo,
  wanted: DeviceOptions,
): LocalPort | string {
  const { name, emulated } = device;
  const { port, state, linkLayer, lid, mtu, maxMessageBytes, grhRequired } = info;
  const label = `${name} port ${port}`;
  if (state !== 'active') return `${label} is in state ${state}`;
  const gid = chooseGid(info, wanted.gidIndex);
  if (gid === undefined) return `${label} ${lacking('GID', wanted.gidIndex, info.gids)}`;
  const pkey = choosePkey(info, wanted.pkeyIndex);
  if (pkey === undefined) return `${label} ${lacking('partition key', wanted.pkeyIndex, info.pkeys)}`;
  return {
    name,
    emulated,
    port,
    linkLayer,
    lid,
    mtu,
    gidIndex: gid.index,
    gid: gid.gid,
    pkeyIndex: pkey.index,
    maxMessageBytes,
    grhRequired,
    trafficClass: wanted.trafficClass ?? 0,
    serviceLevel: wanted.serviceLevel ?? 0,
    hopLimit: wanted.hopLimit ?? DEFAULT_HOP_LIMIT,
    limits,
  };
}

function judgeDevice(device: DeviceInfo, wanted: DeviceOptions): (LocalPort | string)[] {
  const { name, transport, limits } = device;
  if (transport === 'iwarp') return [`${name} is an iWARP device, and only RoCE and InfiniBand are supported`];
  if (transport !== 'infiniband') return [`${name} is neither a RoCE nor an InfiniBand device`];
  if (limits === undefined) return [`${name} cannot be opened (${device.error})`];
  const ports = device.ports.filter(({ port }) => wanted.port === undefined || port === wanted.port);
  if (ports.length === 0) return [`${name} has no port ${wanted.port ?? 'at all'}`];
  return ports.map((port) => judgePort(device, limits, port, wanted));
}

function noDevice(cause: string): RdmaError {
  return new RdmaError('ERR_NO_DEVICE', `${cause}. Run \`prereg doctor\` for the remedy.`);
}

/** The first usable port that fits the options and `environment`, which is the value of `PREREG_DEVICE`. */
export function choosePort(
  devices: DeviceInfo[],
  options: DeviceOptions | undefined,
  environment: string | undefined,
): LocalPort {
  const wanted = wantedPort(options, environment);
  if (devices.length === 0) throw noDevice('This host has no RDMA device, though soft-RoCE can add one');
  const candidates = devices.filter(({ name }) => wanted.name === undefined || name === wanted.name);
  if (candidates.length === 0) {
    const source = options?.name === undefined ? ', as PREREG_DEVICE asks' : '';
    const names = devices.map(({ name }) => name).join(', ');
    throw noDevice(`No RDMA device is named ${show(wanted.name)}${source}. This host has ${names}`);
  }
  const verdicts = candidates.flatMap((device) => judgeDevice(device, wanted));
  const chosen = verdicts.find((verdict) => typeof verdict !== 'string');
  if (chosen === undefined) throw noDevice(`No RDMA port is usable: ${verdicts.join('; ')}`);
  return chosen;
}
