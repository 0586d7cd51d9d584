import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import { firstLineOf, loadAddon } from '../base/load-addon.js';

export interface NativeDeviceAttributes {
  vendorId: number;
  partId: number;
  portCount: number;
  maxRegionBytes: number;
  maxQueueDepth: number;
  maxSharedDepth: number;
  maxCompletions: number;
  maxReadsIn: number;
  maxReadsOut: number;
  atomics: boolean;
}

export interface NativePortAttributes {
  state: number;
  ethernet: boolean;
  lid: number;
  managerLid: number;
  /** Codes for the speed of a lane, and for the number of lanes. */
  speed: number;
  width: number;
  mtu: number;
  maxMessageBytes: number;
  grhRequired: boolean;
  gidSlots: number;
  pkeySlots: number;
}

export interface DeviceEvent {
  /** An `ibv_event_type`. */
  type: number;
  text: string;
  /** The number of its queue pair or port, or the id of its completion queue. 0 for a datagram port's queues. */
  subject: number;
}

/** native/verbs/context.h */
export interface NativeContext {
  readonly channelFd: number;
  readonly eventFd: number;
  queryDevice(): NativeDeviceAttributes;
  queryPort(port: number): NativePortAttributes;
  queryGid(port: number, index: number): { raw: Uint8Array; type: number } | undefined;
  queryPkey(port: number, index: number): number;
  takeNotification(): number | undefined;
  takeEvent(): DeviceEvent | undefined;
  close(): void;
}

/** native/verbs/memory_region.h */
export interface NativeMemoryRegion {
  readonly lkey: number;
  readonly rkey: number;
  readonly address: number;
  readonly length: number;
  releaseView(): void;
  close(): void;
}

/** native/verbs/completion_queue.h */
export interface NativeCompletionQueue {
  readonly batch: Uint32Array;
  poll(): number;
  arm(): void;
  close(): void;
}

/** native/verbs/route.h */
export interface Route {
  port: number;
  lid: number;
  serviceLevel: number;
  grh?: { gid: Uint8Array; gidIndex: number; hopLimit: number; trafficClass: number };
}

/** All that moves a queue pair to the ready-to-send state. */
export interface Path {
  route: Route;
  /** In place of the partition that the queue pair was made in. */
  pkeyIndex?: number;
  mtu: number;
  peerQpn: number;
  peerPsn: number;
  psn: number;
  readsIn: number;
  readsOut: number;
  rnrTimer: number;
  timeout: number;
  retries: number;
  rnrRetries: number;
}

interface QueuePairShape {
  sendDepth: number;
  recvDepth: number;
  inlineBytes: number;
  port: number;
  pkeyIndex: number;
  access: number;
}

/** native/verbs/queue_pair.h */
export interface NativeQueuePair {
  readonly number: number;
  readonly inlineBytes: number;
  connect(path: Path): void;
  postSends(table: Float64Array, count: number): void;
  postReceives(table: Float64Array, count: number): void;
  close(): void;
}

/** native/verbs/shared_receive_queue.h */
export type NativeSharedReceiveQueue = Pick<NativeQueuePair, 'postReceives' | 'close'>;

interface DatagramPortShape {
  /** To our own port, with a GRH. Answers to probes are routed like it. */
  route: Route;
  pkeyIndex: number;
  /** The 8 bytes with which every datagram to us must begin. */
  token: Uint8Array;
  rank: number;
  size: number;
  /** How many datagrams can wait for the port's thread. */
  receives: number;
}

/** native/verbs/datagram_port.h */
export interface NativeDatagramPort {
  readonly number: number;
  /** Readable while `take` has something. */
  readonly fd: number;
  /** Its one element is not 0 while `take` has something. The port's thread writes it. */
  readonly hasNews: Uint32Array;
  send(route: Route, queuePair: number, datagram: Uint8Array): void;
  take(): Buffer | undefined;
  /** How long ago the rank's last datagram came. Infinite if none has. */
  silentMs(rank: number): number;
  close(): void;
}

/** The part of a path that the connection manager settles with the peer. */
export type CmPath = Omit<Path, 'rnrTimer' | 'timeout' | 'retries' | 'rnrRetries'>;

/** What a request or a reply of the connection manager tells the peer. The retries are for the peer to use. */
export interface CmOffer extends Pick<Path, 'readsIn' | 'readsOut' | 'retries' | 'rnrRetries'> {
  qpn: number;
  privateData: Uint8Array;
}

export interface CmEvent {
  /** An `rdma_cm_event_type`. */
  type: number;
  /** A negative errno, or the reason of a rejection. */
  status: number;
  id: number;
  /** The identifier that a request came to, or 0. */
  listener: number;
  /** Padded with zeros. */
  privateData: Buffer;
}

/** native/verbs/cm_channel.h */
export interface NativeCmChannel {
  readonly fd: number;
  createId(): number;
  destroyId(id: number): void;
  bind(id: number, address: string, port: number): number;
  listen(id: number, backlog: number): void;
  resolveAddress(id: number, address: string, port: number, timeoutMs: number): void;
  resolveRoute(id: number, trafficClass: number, timeoutMs: number): void;
  queryPort(id: number): { name: string; port: number } | undefined;
  queryPath(id: number): CmPath;
  connect(id: number, offer: CmOffer): void;
  accept(id: number, offer: CmOffer): void;
  reject(id: number, privateData: Uint8Array): void;
  establish(id: number): void;
  takeEvent(): CmEvent | undefined;
  close(): void;
}

export interface ListedDevice {
  name: string;
  transport: number;
  /** Its directory in sysfs. */
  path: string;
}

interface VerbsAddon {
  listDevices(): ListedDevice[];
  scattersToCompletions(): boolean;
  describeStatus(status: number): string;
  takeNicAddresses(address: number, bytes: number, alignment: number): number | undefined;
  Context: new (name: string) => NativeContext;
  MemoryRegion: new (
    context: NativeContext,
    access: number,
    viewOrAddress: ArrayBufferView | number,
    length?: number,
    nicAddress?: number,
  ) => NativeMemoryRegion;
  CompletionQueue: new (context: NativeContext, depth: number, id: number) => NativeCompletionQueue;
  QueuePair: new (
    context: NativeContext,
    completions: NativeCompletionQueue,
    shape: QueuePairShape,
    shared?: NativeSharedReceiveQueue,
  ) => NativeQueuePair;
  SharedReceiveQueue: new (context: NativeContext, depth: number) => NativeSharedReceiveQueue;
  DatagramPort: new (context: NativeContext, shape: DatagramPortShape) => NativeDatagramPort;
  CmChannel: new () => NativeCmChannel;
}

let loaded: VerbsAddon | undefined;

function load(): VerbsAddon {
  core();
  try {
    return loadAddon('prereg_verbs');
  } catch (cause) {
    throw new RdmaError(
      'ERR_NO_VERBS',
      `RDMA needs libibverbs, and the addon that uses it did not load (${firstLineOf(cause)}). Install rdma-core ` +
        '(on Debian: libibverbs1 and ibverbs-providers). If it is there, add its headers (libibverbs-dev) and run ' +
        '`npx prereg build`.',
      { cause },
    );
  }
}

/** Loaded on first use, so that the package works without libibverbs. */
export function verbs(): VerbsAddon {
  loaded ??= load();
  return loaded;
}
