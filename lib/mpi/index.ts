/// <reference types="node" preserve="true" />
export type { WaitOptions } from '../base/deadline.js';
export type { OperatorName } from './collectives/operators.js';
export type * from './collectives/options.js';
export type { Communicator } from './communicator.js';
export { type InitOptions, init } from './init.js';
export type { PointToPoint, RecvOptions, SendOptions, SendrecvOptions, Source } from './point-to-point.js';
export type { TransportChoice } from './transport-choice.js';
export type { Transport } from './transports.js';
export type { Status } from './user-receives.js';
export type { AccessOptions, AtomicOptions, GetOptions, PutOptions, Window } from './windows/window.js';
export type { World } from './world.js';
