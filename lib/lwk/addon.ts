import { type NativeContext, verbs } from '../verbs/addon.js';

/** native/lwk/partition.h */
export interface NativePartition {
  readonly fd: number;
  map(address: number, bytes: number, offset: number): void;
  regions(): Float64Array;
  pseudoFaults(): number;
  call(message: Float64Array, bounds: Float64Array, rangeCount: number, flags: number): boolean;
  collect(message: Float64Array): number;
  close(): void;
}

/** native/lwk/proxy.h */
export interface NativeProxy {
  readonly pid: number;
  readonly exitFd: number;
  kill(): void;
  /** Kills it, and blocks until it has ended. */
  close(): void;
}

interface LwkAddon {
  Partition: new (bytes: number, base: number, span: number) => NativePartition;
  Proxy: new (partition: NativePartition, threads: number, context: NativeContext | undefined) => NativeProxy;
}

/** The LWK's classes are in the verbs addon, since the proxy calls verbs. */
export function lwkAddon(): LwkAddon {
  return verbs() as unknown as LwkAddon;
}
