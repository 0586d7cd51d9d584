import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { core } from '../base/core-addon.js';
import { toRdmaError } from '../base/errors.js';
import { GiB, roundDown } from '../base/size.js';
import { type ListedDevice, type NativeContext, type NativeDeviceAttributes, verbs } from './addon.js';
import { type Driver, driverOf } from './drivers.js';
import { gidKind, gidText } from './gid.js';
import { PARTITION_BITS } from './site-settings.js';

export type LinkLayer = 'ethernet' | 'infiniband';
export type PortState = 'unknown' | 'down' | 'init' | 'armed' | 'active' | 'active-defer';

export interface GidInfo {
  /** Its place in the port's table, as `gidIndex` takes it. */
  index: number;
  /** Written as an IPv6 address. */
  gid: string;
  /** The protocol that it speaks. RoCE v1 does not cross routers. */
  type: 'infiniband' | 'roce-v1' | 'roce-v2';
}

export interface PkeyInfo {
  /** Its place in the port's table. */
  index: number;
  /** The top bit marks full membership of the partition. */
  pkey: number;
}

export interface PortInfo {
  /** Its number, counted from 1. */
  port: number;
  /** Only an active port carries data. */
  state: PortState;
  /** InfiniBand, or Ethernet for RoCE. */
  linkLayer: LinkLayer;
  /** The link's nominal rate, or 0 if it is unknown. */
  rateGbps: number;
  /** Its address on InfiniBand, and 0 on RoCE. */
  lid: number;
  /** The LID of the subnet manager, on InfiniBand. */
  managerLid: number;
  /** Its active MTU, in bytes. */
  mtu: number;
  /** The most that one work request carries. */
  maxMessageBytes: number;
  /** Whether packets need a global route header even within the subnet. */
  grhRequired: boolean;
  /** Empty slots are left out, here and in `pkeys`. */
  gids: GidInfo[];
  /** Its partition keys. */
  pkeys: PkeyInfo[];
}

export interface DeviceLimits {
  /** The most bytes that one memory region holds. */
  regionLimit: number;
  /** The most work requests that a queue holds. */
  maxQueueDepth: number;
  /** The most entries that a completion queue holds. */
  maxCompletions: number;
  /** How many RDMA reads a queue pair can serve at once. */
  maxReadsIn: number;
  /** How many RDMA reads a queue pair can have outstanding. */
  maxReadsOut: number;
  /** Whether the device has atomic operations. */
  atomics: boolean;
  /** The depth of a shared receive queue, or 0 if the device has none. */
  maxSharedDepth: number;
}

export interface DeviceInfo {
  /** Such as `mlx5_0`, as `openDevice` takes it. */
  name: string;
  /** RoCE devices use the InfiniBand transport too; their ports' `linkLayer` tells them apart. */
  transport: 'infiniband' | 'iwarp' | 'other';
  /** Whether this is soft-RoCE. */
  emulated: boolean;
  /** The vendor's number, as `ibv_devinfo` shows it. */
  vendorId?: number;
  /** The vendor's number for the model. */
  partId?: number;
  /** The NUMA node that it is attached to, if the host says. */
  numaNode?: number;
  /** Why the device could not be opened. It then has no `limits`, and its `ports` are empty. */
  error?: string;
  /** What the device reports that it can hold. */
  limits?: DeviceLimits;
  /** All its ports, also those that are down. */
  ports: PortInfo[];
}

// Each is indexed by the matching enum of libibverbs.
const TRANSPORTS = ['infiniband', 'iwarp'] as const;
const PORT_STATES = ['unknown', 'down', 'init', 'armed', 'active', 'active-defer'] as const;
const GID_TYPES = ['infiniband', 'roce-v1', 'roce-v2'] as const;
// By the bit that is set in the code.
const LANE_GBPS = [2.5, 5, 10, 10, 14, 25, 50, 100];
const LANES = [1, 4, 8, 12, 2];

/** Soft-RoCE advertises no limit, but a larger region fails with a kernel warning. */
const SOFT_ROCE_REGION_LIMIT = GiB;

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
  const attributes = context.queryPort(port);
  const { state, ethernet, speed, width, lid, managerLid, mtu, maxMessageBytes, grhRequired } = attributes;
  const { gidSlots, pkeySlots } = attributes;
  return {
    port,
    state: PORT_STATES[state] ?? 'unknown',
    linkLayer: ethernet ? 'ethernet' : 'infiniband',
    rateGbps: (LANE_GBPS[Math.log2(speed)] ?? 0) * (LANES[Math.log2(width)] ?? 0),
    lid,
    managerLid,
    mtu,
    maxMessageBytes,
    grhRequired,
    gids: gidsOf(context, port, gidSlots),
    pkeys: slots(pkeySlots)
      .map((index) => ({ index, pkey: context.queryPkey(port, index) }))
      .filter(({ pkey }) => (pkey & PARTITION_BITS) !== 0),
  };
}

function limitsOf(attributes: NativeDeviceAttributes, driver: Driver, pageSize: number): DeviceLimits {
  const { maxRegionBytes, maxQueueDepth, maxCompletions, maxReadsIn, maxReadsOut, atomics, maxSharedDepth } =
    attributes;
  const ceiling = driver === 'rxe' ? SOFT_ROCE_REGION_LIMIT : Number.MAX_SAFE_INTEGER;
  const regionLimit = roundDown(Math.min(maxRegionBytes, ceiling), pageSize);
  return { regionLimit, maxQueueDepth, maxCompletions, maxReadsIn, maxReadsOut, atomics, maxSharedDepth };
}

function nodeOf(path: string): Pick<DeviceInfo, 'numaNode'> {
  try {
    const numaNode = Number.parseInt(readFileSync(`${path}/device/numa_node`, 'latin1'), 10);
    return numaNode >= 0 ? { numaNode } : {};
  } catch {
    return {};
  }
}

/** Opens one device, reads it and closes it. A failure goes into the result, so that it hides no other device. */
export function describeDevice(
  listed: ListedDevice,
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
    const { vendorId, partId } = attributes;
    const driver = driverOf(vendorId, partId);
    const limits = limitsOf(attributes, driver, pageSize);
    return { ...identity, emulated: driver === 'rxe', vendorId, partId, ...nodeOf(listed.path), limits, ports };
  } catch (thrown) {
    return { ...identity, emulated: false, error: toRdmaError(thrown).message, ports: [] };
  } finally {
    context?.close();
  }
}

/** This host's RDMA devices as plain data, or `[]` if it has none. Without libibverbs it throws `ERR_NO_VERBS`. */
export function listDevices(): DeviceInfo[] {
  return surveyDevices(undefined);
}

/** It opens only the named devices, if the host has any of them, since a device's tables take long to read. */
export function surveyDevices(names: readonly string[] | undefined): DeviceInfo[] {
  const addon = verbs();
  try {
    const all = addon.listDevices();
    const named = all.filter(({ name }) => names?.includes(name));
    const open = (name: string): NativeContext => new addon.Context(name);
    return (named.length > 0 ? named : all).map((each) => describeDevice(each, open, core().pageSize));
  } catch (thrown) {
    const error = toRdmaError(thrown);
    // This is how libibverbs reports a kernel whose RDMA modules are not loaded.
    if (error.errno === constants.errno.ENOSYS) return [];
    throw error;
  }
}
