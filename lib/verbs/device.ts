import { invalid, knownOptions } from '../base/arguments.js';
import { trace } from '../base/trace.js';
import { parseRemoteAccess, type RemoteAccess } from '../memory/backing.js';
import { Connection } from './connection.js';
import type { DeviceStats } from './counters.js';
import { DeviceContext } from './device-context.js';
import { localityOf } from './locality.js';
import { MemoryRegion } from './memory-region.js';
import { type DeviceOptions, portName, usablePorts, wantedPort } from './port-choice.js';
import { rankPorts } from './port-ranking.js';
import { depthsOf, QueuePair, type QueuePairOptions } from './queue-pair.js';
import { surveyDevices } from './survey.js';

export interface RegisterOptions {
  /** What a peer may do with the region's rkey. `'none'` if left out. */
  remoteAccess?: RemoteAccess;
}

/** One port of an RDMA device. Closing it closes all that was made from it. */
export class Device {
  /** The device's name, such as `mlx5_0`. */
  readonly name: string;
  /** The port in use, counted from 1. */
  readonly port: number;
  /** The entry in use of the port's GID table. */
  readonly gidIndex: number;
  /** The entry in use of the port's table of partition keys. */
  readonly pkeyIndex: number;
  /** Whether this is soft-RoCE, whose timings say little about hardware. */
  readonly emulated: boolean;
  readonly #context: DeviceContext;

  /** @internal */
  constructor(context: DeviceContext) {
    const { name, port, gidIndex, pkeyIndex, emulated } = context.local;
    this.name = name;
    this.port = port;
    this.gidIndex = gidIndex;
    this.pkeyIndex = pkeyIndex;
    this.emulated = emulated;
    this.#context = context;
  }

  /** @internal Checks that `value` is an open device. */
  static contextOf(value: unknown): DeviceContext {
    if (typeof value !== 'object' || value === null || !(#context in value)) {
      throw invalid('device', 'a result of openDevice', value);
    }
    value.#context.requireOpen();
    return value.#context;
  }

  /** The real `ibv_reg_mr`. Operations on the buffer use it until it is closed. */
  registerMemory(buffer: ArrayBufferView, options?: RegisterOptions): MemoryRegion {
    const { remoteAccess } = knownOptions('registerMemory', options, ['remoteAccess']);
    return new MemoryRegion(this.#context, buffer, parseRemoteAccess(remoteAccess));
  }

  createQueuePair(options?: QueuePairOptions): QueuePair {
    const given = knownOptions('createQueuePair', options, ['sendDepth', 'recvDepth']);
    const depths = depthsOf(this.#context.local, given);
    this.#context.requireOpen();
    return new QueuePair(new Connection(this.#context, depths));
  }

  stats(): DeviceStats {
    return { ...this.#context.counters };
  }

  close(): void {
    this.#context.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** Opens the fastest usable port, or the one that the options or `PREREG_DEVICE` name. */
export function openDevice(options?: DeviceOptions): Device {
  return openDeviceAs(0, options);
}

/** The same for one of several ranks on this host, which take equal ports in turn. */
export function openDeviceAs(localRank: number, options?: DeviceOptions): Device {
  const wanted = wantedPort(options, process.env);
  const devices = surveyDevices(wanted.named?.map(({ name }) => name));
  const { local, reason } = rankPorts(usablePorts(devices, wanted), localityOf(localRank));
  trace('taking %s: it is %s', portName(local), reason);
  return new Device(new DeviceContext(local));
}
