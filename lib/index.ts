/// <reference types="node" preserve="true" />

export type { WaitOptions } from './base/deadline.js';
export { type ErrorCode, type ErrorDetails, RdmaError } from './base/errors.js';
export type { Size } from './base/size.js';
export type { ArrayType } from './memory/array-types.js';
export type { RemoteAccess } from './memory/backing.js';
export type { Grant, GrantOptions, RemoteBuffer } from './memory/grant.js';
export type { PoolStats } from './memory/heap.js';
export type { FreeOptions, Mapping, Pool, PoolRegion, Registration } from './memory/pool.js';
export type { QueuePairAddress } from './verbs/addressing.js';
export { type ConnectOptions, connect } from './verbs/cm/connect.js';
export type { Peer } from './verbs/cm/handshake.js';
export { type Listener, type ListenOptions, listen } from './verbs/cm/listener.js';
export type { DeviceStats } from './verbs/counters.js';
export { createPool, type PoolOptions } from './verbs/create-pool.js';
export { type Device, openDevice, type RegisterOptions } from './verbs/device.js';
export type { MemoryRegion } from './verbs/memory-region.js';
export type { DeviceOptions } from './verbs/port-choice.js';
export type { QueuePair, QueuePairOptions, TransferOptions } from './verbs/queue-pair.js';
export {
  type DeviceInfo,
  type DeviceLimits,
  type GidInfo,
  type LinkLayer,
  listDevices,
  type PkeyInfo,
  type PortInfo,
  type PortState,
} from './verbs/survey.js';
