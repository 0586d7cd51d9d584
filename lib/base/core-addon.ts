import { RdmaError } from './errors.js';
import { addonDirectory, firstLineOf, loadAddon, requireNodeOnLinux } from './load-addon.js';

/** A view, whose bounds the addon checks at each use, or an address that the caller keeps valid. */
export type Base = ArrayBufferView | number;

/** native/core/address_range.h */
export interface AddressRange {
  readonly address: number;
  mapMemfd(address: number, bytes: number): { fd: number; hugePages: boolean };
  /** Takes the memory now, and says whether all of it is in huge pages. */
  collapse(address: number, bytes: number): boolean;
  mapSealed(address: number, bytes: number, fd: number): void;
  mapAnonymous(address: number, bytes: number): void;
  unmap(address: number, bytes: number): void;
  discard(address: number, bytes: number): void;
  removePages(address: number, bytes: number): void;
  createBuffer(address: number, bytes: number, id: number, generation: number): ArrayBuffer;
  /** The id and generation of each buffer whose finalizer has run since the last call. */
  takeCollected(): Float64Array | undefined;
  closeDescriptors(keep: number): void;
  close(): void;
}

/** native/core/event_loop.cc */
export interface NativeWatcher {
  /** Its own copy of the descriptor. */
  readonly fd: number;
  keepAlive(keep: boolean): void;
  close(): void;
}

/** native/core/event_loop.cc */
export interface LoopHooks {
  awaitTurn(): void;
  setTimer(ms: number, keepAlive: boolean): void;
  isAliveWithoutUs(): boolean;
}

/** native/core/control_sockets.h */
export interface ControlSockets {
  readonly fd: number;
  connect(name: string, pid: number): number;
  accept(): void;
  ready(): number[];
  send(socket: number, bytes: Uint8Array, fd?: number): boolean;
  peek(socket: number, into: Uint8Array): number;
  receivedFd(): number;
  consume(socket: number): void;
  disconnect(socket: number): void;
  close(): void;
}

/** native/core/tcp_sockets.cc */
export interface TcpSockets {
  readonly fd: number;
  listen(host: string, port: number): number;
  portOf(socket: number): number;
  accept(listener: number): number;
  connect(host: string, port: number): number;
  watch(socket: number, forInput: boolean, forRoom: boolean): void;
  segmentsIn(socket: number): number;
  retransmits(socket: number): number;
  room(socket: number): number;
  disconnect(socket: number, delivers: boolean): void;
  close(): void;
}

interface CoreAddon {
  readonly pageSize: number;
  AddressRange: new (bytes: number) => AddressRange;
  Watcher: new (fd: number, onReadable: () => void) => NativeWatcher;
  LoopHooks: new (onTurn: () => void, onTimer: () => void) => LoopHooks;
  /** Replaces each descriptor that is not readable within the time with -1. */
  pollDescriptors(fds: Int32Array, ms: number): void;
  ControlSockets: new (name: string) => ControlSockets;
  TcpSockets: new (keepaliveSeconds: number, keepalives: number) => TcpSockets;
  readonly socketOperands: Float64Array;
  readSocket(): void;
  writeSocket(): void;
  findReadySockets(): void;
  /** Leaves the milliseconds in `clock`, since returning them would allocate. */
  readClock(): void;
  readonly clock: Float64Array;
  yieldProcessor(): void;
  /** native/core/process.cc */
  joinLauncher(now: boolean): boolean;
  reportPressure(bytes: number): void;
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
  /** Combines each element at `target` with that at `source`, atomically. The codes are those of `reduce`. */
  accumulate(target: number, source: number, bytes: number, operator: number, element: number): void;
  /** native/core/blocks.cc */
  readonly blockOperands: Float64Array;
  packBlock(): void;
  unpackBlock(): void;
  /** native/core/headers.cc */
  readonly exchangeAddress: Float64Array;
  exchangeHeaders(): void;
  /** native/core/reductions.cc */
  readonly reduceOperands: Float64Array;
  reduce(): void;
  /** `reduce` on each instruction set that this CPU has. `reduce` is the last of them. */
  readonly reducePaths: Readonly<Record<string, () => void>>;
}

let loaded: CoreAddon | undefined;

function load(): CoreAddon {
  requireNodeOnLinux();
  const directory = addonDirectory();
  try {
    return loadAddon('prereg_core', directory);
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
