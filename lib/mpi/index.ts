export type { WaitOptions } from '../base/patience.js';
export type { OperatorName } from './collectives/operators.js';
export type * from './collectives/options.js';
export type { Communicator } from './communicator.js';
export { type InitOptions, init } from './init.js';
export type { RecvOptions, SendOptions, SendrecvOptions } from './point-to-point.js';
export type { Transport } from './transports.js';
export type { Status } from './user-receives.js';
export type { World } from './world.js';
