import { constants } from 'node:os';
import { core } from '../base/core-addon.js';
import { toRdmaError } from '../base/errors.js';
import { GiB, roundDown } from '../base/size.js';
import { type NativeContext, type NativeDeviceAttributes, verbs } from './addon.js';
import { gidKind, gidText } from './gid.js';

export type LinkLayer = 'ethernet' | 'infiniband';
export type PortState = 'unknown' | 'down' | 'init' | 'armed' | 'active' | 'active-defer';

export interface GidInfo {
  index: number;
  /** Written as an IPv6 address. */
  gid: string;
  type: 'infiniband' | 'roce-v1' | 'roce-v2';
}

export interface PkeyInfo {
  index: number;
  /** The top bit marks full membership of the partition. */
  pkey: number;
}

export interface PortInfo {
  port: number;
  state: PortState;
  linkLayer: LinkLayer;
  lid: number;
  mtu: number;
  maxMessageBytes: number;
  grhRequired: boolean;
  /** Empty slots are left out, here and in `pkeys`. */
  gids: GidInfo[];
  pkeys: PkeyInfo[];
}

export interface DeviceLimits {
  /** The most bytes that one memory region holds. */
  regionLimit: number;
  maxQueueDepth: number;
  maxCompletions: number;
  /** How many RDMA reads a queue pair can serve at once, and how many it can have outstanding. */
  maxReadsIn: number;
  maxReadsOut: number;
  atomics: boolean;
}

export interface DeviceInfo {
  name: string;
  /** RoCE devices use the InfiniBand transport too; their ports' `linkLayer` tells them apart. */
  transport: 'infiniband' | 'iwarp' | 'other';
  /** Whether this is soft-RoCE. */
  emulated: boolean;
  /** Why the device could not be opened. It then has no `limits`, and its `ports` are empty. */
  error?: string;
  limits?: DeviceLimits;
  ports: PortInfo[];
}

// Each is indexed by the matching enum of libibverbs.
const TRANSPORTS = ['infiniband', 'iwarp'] as const;
const PORT_STATES = ['unknown', 'down', 'init', 'armed', 'active', 'active-defer'] as const;
const GID_TYPES = ['infiniband', 'roce-v1', 'roce-v2'] as const;

const SOFT_ROCE_VENDOR = 0xffffff;
/** Soft-RoCE advertises no limit, but a larger region fails with a kernel warning. */
const SOFT_ROCE_REGION_LIMIT = GiB;
const PARTITION_BITS = 0x7fff;

function slots(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}

function gidsOf(context: NativeContext, port: number, count: number): GidInfo[] {
  return slots(count).flatMap((index) => {
    const entry = context.queryGid(port, index);
    if (entry === undefined) return [];
    const gid = gidText(entry.raw);
    return gidKind(gid) === 'zero' ? [] : [{ index, gid, type: GID_TYPES[entry.type] }];
  });
}

function describePort(context: NativeContext, port: number): PortInfo {
  const { state, ethernet, lid, mtu, maxMessageBytes, grhRequired, gidSlots, pkeySlots } = context.queryPort(port);
  return {
    port,
    state: PORT_STATES[state] ?? 'unknown',
    linkLayer: ethernet ? 'ethernet' : 'infiniband',
    lid,
    mtu,
    maxMessageBytes,
    grhRequired,
    gids: gidsOf(context, port, gidSlots),
    pkeys: slots(pkeySlots)
      .map((index) => ({ index, pkey: context.queryPkey(port, index) }))
      .filter(({ pkey }) => (pkey & PARTITION_BITS) !== 0),
  };
}

function limitsOf(attributes: NativeDeviceAttributes, pageSize: number): DeviceLimits {
  const { vendorId, maxRegionBytes, maxQueueDepth, maxCompletions, maxReadsIn, maxReadsOut, atomics } = attributes;
  const ceiling = vendorId === SOFT_ROCE_VENDOR ? SOFT_ROCE_REGION_LIMIT : Number.MAX_SAFE_INTEGER;
  const regionLimit = roundDown(Math.min(maxRegionBytes, ceiling), pageSize);
  return { regionLimit, maxQueueDepth, maxCompletions, maxReadsIn, maxReadsOut, atomics };
}

/** Opens one device, reads it and closes it. A failure goes into the result, so that it hides no other device. */
export function describeDevice(
  listed: { name: string; transport: number },
  open: (name: string) => NativeContext,
  pageSize: number,
): DeviceInfo {
  const identity = { name: listed.name, transport: TRANSPORTS[listed.transport] ?? 'other' } as const;
  let context: NativeContext | undefined;
  try {
    context = open(listed.name);
    const attributes = context.queryDevice();
    const ports: PortInfo[] = [];
    for (let port = 1; port <= attributes.portCount; port++) ports.push(describePort(context, port));
    const emulated = attributes.vendorId === SOFT_ROCE_VENDOR;
    return { ...identity, emulated, limits: limitsOf(attributes, pageSize), ports };
  } catch (thrown) {
    return { ...identity, emulated: false, error: toRdmaError(thrown).message, ports: [] };
  } finally {
    context?.close();
  }
}

/** This host's RDMA devices as plain data, or `[]` if it has none. Without libibverbs it throws `ERR_NO_VERBS`. */
export function listDevices(): DeviceInfo[] {
  const addon = verbs();
  try {
    return addon.listDevices().map((each) => describeDevice(each, (name) => new addon.Context(name), core().pageSize));
  } catch (thrown) {
    const error = toRdmaError(thrown);
    // This is how libibverbs reports a kernel whose RDMA modules are not loaded.
    if (error.errno === constants.errno.ENOSYS) return [];
    throw error;
  }
}
