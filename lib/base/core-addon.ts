import { RdmaError } from './errors.js';
import { firstLineOf, loadAddon, requireLinux } from './load-addon.js';

/** A view, whose bounds the addon checks at each use, or an address that the caller keeps valid. */
export type Base = ArrayBufferView | number;

/** native/core/address_range.h */
export interface AddressRange {
  readonly address: number;
  mapMemfd(address: number, bytes: number): { fd: number; hugePages: boolean };
  mapSealed(address: number, bytes: number, fd: number): void;
  mapAnonymous(address: number, bytes: number): void;
  unmap(address: number, bytes: number): void;
  discard(address: number, bytes: number): void;
  createBuffer(address: number, bytes: number, id: number, generation: number): ArrayBuffer;
  /** The id and generation of each buffer whose finalizer has run since the last call. */
  takeCollected(): Float64Array | undefined;
  closeDescriptors(keep: number): void;
  close(): void;
}

/** native/core/watcher.h */
export interface Watcher {
  keepAlive(keep: boolean): void;
  close(): void;
}

/** native/core/switchboard.h */
export interface Switchboard {
  readonly fd: number;
  connect(name: string, pid: number): number;
  ready(): number[];
  send(line: number, bytes: Uint8Array, fd?: number): boolean;
  receive(line: number, into: Uint8Array): number;
  receivedFd(): number;
  hangUp(line: number): void;
  close(): void;
}

/** native/core/reductions.cc. Returns false, and writes nothing, if a view has shrunk or is detached. */
type Reduce = (
  operator: number,
  element: number,
  bytes: number,
  out: Base,
  outOffset: number,
  left: Base,
  leftOffset: number,
  right: Base,
  rightOffset: number,
  secondOut?: Base,
  secondOutOffset?: number,
) => boolean;

interface CoreAddon {
  readonly pageSize: number;
  AddressRange: new (bytes: number) => AddressRange;
  Watcher: new (fd: number, onReadable: () => void) => Watcher;
  Switchboard: new (name: string) => Switchboard;
  yieldProcessor(): void;
  addressOf(view: ArrayBufferView): number;
  isDetached(buffer: ArrayBufferLike): boolean;
  detach(buffer: ArrayBufferLike): void;
  zero(address: number, bytes: number): void;
  /** native/core/copy.cc */
  readonly copyOperands: Float64Array;
  copyBetweenAddresses(): void;
  copyFromView(source: ArrayBufferView): void;
  copyToView(target: ArrayBufferView): void;
  copyBetweenViews(target: ArrayBufferView, source: ArrayBufferView): void;
  /** On the aligned 64-bit word at an address that the caller keeps valid. They return its old value, unsigned. */
  fetchAdd(address: number, value: bigint): bigint;
  compareSwap(address: number, expected: bigint, desired: bigint): bigint;
  reduce: Reduce;
  /** The same on each instruction set that this CPU has. `reduce` is the last of them. */
  readonly reducePaths: Readonly<Record<string, Reduce>>;
}

let loaded: CoreAddon | undefined;

function load(): CoreAddon {
  requireLinux();
  try {
    return loadAddon('prereg_core');
  } catch (cause) {
    const remedy = 'Install g++, make and python3, then run `npx prereg build`.';
    throw new RdmaError('ERR_NO_ADDON', `The native addon did not load (${firstLineOf(cause)}). ${remedy}`, { cause });
  }
}

/** Loaded on first use, so that importing the package cannot fail. */
export function core(): CoreAddon {
  loaded ??= load();
  return loaded;
}
