/// <reference types="node" preserve="true" />
export type { WaitOptions } from '../base/deadline.js';
export { type ErrorCode, type ErrorDetails, RdmaError } from '../base/errors.js';
export { type Block, type BlockOptions, block, type MessageBuffer } from './block.js';
export type { OperatorName } from './collectives/operators.js';
export type * from './collectives/options.js';
export type { Communicator, Grid } from './communicator.js';
export type { PendingCall, Status } from './core/calls.js';
export type { OperationStats } from './core/meters.js';
export type { CartesianOptions, Shift } from './grid.js';
export { type InitOptions, init } from './init.js';
export type { MapOptions } from './map.js';
export type {
  Blocking,
  PointToPoint,
  ProbeOptions,
  RecvOptions,
  SendOptions,
  SendrecvOptions,
  Source,
} from './point-to-point.js';
export type { TransportChoice } from './transport/transport.js';
export type {
  AccessOptions,
  AccumulateOptions,
  AtomicOptions,
  GetOptions,
  PutOptions,
  Window,
} from './windows/window.js';
export type { Transport, World } from './world.js';
