// A listener accepts each request as it comes, so that no client waits for another. A connection is pending from its
// request until the user's loop takes it, and at most `backlog` are.
import { constants } from 'node:os';
import { integer, knownOptions, show } from '../../base/arguments.js';
import { closedError, hasCode, RdmaError, toRdmaError, withCallerStack } from '../../base/errors.js';
import { keepNodeAlive, Timer } from '../../base/event-loop.js';
import { Fifo } from '../../base/fifo.js';
import { trace } from '../../base/trace.js';
import { Device } from '../device.js';
import { depthsOf } from '../queue-pair.js';
import { CmChannel, type CmId } from './channel.js';
import { bindError } from './errors.js';
import { encodeData, encodeRefusal, parseGreeting, type Refusal } from './greeting.js';
import { ManagedConnection, type Peer, type Side } from './handshake.js';
import { addressesOf, isLoopback, LAST_IP_PORT, parseHost } from './hosts.js';

export interface ListenOptions {
  /** The clients' queue pairs are made on it. A client that arrives at another device or port is refused. */
  device: Device;
  /** A name or IP address of the device's interface, to listen on that alone. Every address of it, if left out. */
  host?: string;
  /** The port that clients name. These ports are apart from TCP's. If it is 0 or left out, a free one is chosen. */
  port?: number;
  /**
   * A value that every client gets from its `connect`, as it is at this call. It must survive JSON, and take at most
   * 4 KiB as that.
   */
  data?: unknown;
  /** How many connections may wait for the loop to take them. Further clients try again. 128 if left out. */
  backlog?: number;
  /** How many writes, reads, atomics and sends the NIC holds at once for each client. 128 if left out. */
  sendDepth?: number;
  /** How many receives the NIC holds at once for each client. 128 if left out. */
  recvDepth?: number;
}

const OPTIONS = ['device', 'host', 'port', 'data', 'backlog', 'sendDepth', 'recvDepth'] as const;
const DEFAULT_BACKLOG = 128;
const MAX_BACKLOG = 65_536;
/** Requests that the kernel holds while this thread is busy. It drops further ones, and their senders repeat them. */
const KERNEL_BACKLOG = 1024;

/** A handshake's age is counted in ticks, so that the time for which this thread was busy is not held against a client. */
const TICK_MS = 1000;
const MAX_TICKS = 10;
/** A handshake this old gives way to a new request when the backlog is full. */
const STALLED_TICKS = 2;

/** Yields a connected queue pair for each client, in `for await`. It keeps Node alive until it is closed. */
export class Listener<Data = unknown> implements AsyncIterable<Peer<Data>> {
  /** The port that clients pass to `connect`. */
  readonly port: number;
  readonly #id: CmId;
  readonly #side: Side;
  readonly #backlog: number;
  /** The age of each handshake that is under way, the oldest first. */
  readonly #handshakes = new Map<CmId, number>();
  readonly #ready = new Fifo<Peer>();
  /** Loops that wait for a connection. */
  readonly #takers = new Fifo<(peer: Peer | undefined) => void>();
  /** A blocking call runs timers but no microtasks, so no handshake can end during it. Nor may one age. */
  readonly #ticker = new Timer(() => void Promise.resolve().then(() => this.#tick()), 'background');
  /** Only one handshake gives way in a tick, or slow clients could displace each other for ever. */
  #mayDisplace = false;
  #end: RdmaError | undefined;

  /** @internal */
  constructor(id: CmId, port: number, side: Side, backlog: number) {
    this.port = port;
    this.#id = id;
    this.#side = side;
    this.#backlog = backlog;
    id.onRequest = (client: CmId, privateData: Buffer): void => this.#onRequest(client, privateData);
    id.onFailure = (error: RdmaError): void => this.#stop(error);
    keepNodeAlive(true);
  }

  /** Ends when the listener or its device is closed, and throws if the device fails. Leaving the loop closes the listener. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Peer<Data>, void, undefined> {
    try {
      while (this.#end === undefined) {
        const peer = this.#ready.shift() ?? (await new Promise<Peer | undefined>((take) => this.#takers.push(take)));
        if (peer !== undefined) yield peer as Peer<Data>;
      }
      if (this.#end.code !== 'ERR_CLOSED') throw withCallerStack(this.#end);
    } finally {
      this.close();
    }
  }

  /** Frees the port, and drops the connections that the loop has not taken. Those that it has taken stay open. */
  close(): void {
    this.#id.fail(closedError('listener'));
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #stop(error: RdmaError): void {
    this.#end = error;
    this.#ticker.stop();
    keepNodeAlive(false);
    for (const client of this.#handshakes.keys()) client.fail(error);
    for (const { qp } of this.#ready.drain()) qp.close();
    for (const take of this.#takers.drain()) take(undefined);
  }

  #onRequest(client: CmId, privateData: Buffer): void {
    try {
      const greeting = parseGreeting(privateData);
      if (client.checkPort() !== undefined) this.#refuse(client, 'wrong-device');
      else if (!this.#makeRoom()) this.#refuse(client, 'busy');
      else this.#follow(client, new ManagedConnection(client, this.#side).accept(greeting));
    } catch (thrown) {
      this.#traceDrop(thrown);
      this.#refuse(client, hasCode(thrown, 'ERR_PROTOCOL') ? 'protocol' : 'failed');
    }
  }

  #makeRoom(): boolean {
    if (this.#handshakes.size + this.#ready.length < this.#backlog) return true;
    const [oldest] = this.#handshakes;
    if (!this.#mayDisplace || oldest === undefined || oldest[1] < STALLED_TICKS) return false;
    this.#mayDisplace = false;
    this.#dropStalled(oldest[0]);
    return true;
  }

  #refuse(client: CmId, refusal: Refusal): void {
    trace('the listener on port %d refuses a client: %s', this.port, refusal);
    try {
      client.call((channel, id) => channel.reject(id, encodeRefusal(refusal)));
    } catch {
      // The client has given up already.
    }
    client.close();
  }

  async #follow(client: CmId, handshake: Promise<Peer>): Promise<void> {
    this.#handshakes.set(client, 0);
    if (this.#handshakes.size === 1) this.#ticker.start(TICK_MS);
    try {
      const peer = await handshake;
      if (this.#end !== undefined) peer.qp.close();
      else if (this.#takers.length > 0) this.#takers.shift()?.(peer);
      else this.#ready.push(peer);
    } catch (thrown) {
      this.#traceDrop(thrown);
    }
    this.#handshakes.delete(client);
  }

  #tick(): void {
    this.#mayDisplace = true;
    for (const [client, ticks] of this.#handshakes) {
      if (ticks < MAX_TICKS) this.#handshakes.set(client, ticks + 1);
      else this.#dropStalled(client);
    }
    if (this.#handshakes.size > 0) this.#ticker.start(TICK_MS);
  }

  #dropStalled(client: CmId): void {
    this.#handshakes.delete(client);
    client.fail(new RdmaError('ERR_TIMEOUT', 'It did not finish connecting in time.'));
  }

  /** One client's failure is not the listener's, so the user's loop does not hear of it. */
  #traceDrop(thrown: unknown): void {
    trace('the listener on port %d drops a client: %s', this.port, toRdmaError(thrown).message);
  }
}

function canBind(channel: CmChannel, address: string): boolean {
  const id = channel.createId(address);
  try {
    id.call((native, number) => native.bind(number, address, 0));
    return true;
  } catch {
    return false;
  } finally {
    id.close();
  }
}

/** Listens on the first of the addresses that the device has. */
function listenOnFirst(channel: CmChannel, addresses: readonly string[], port: number): { id: CmId; port: number } {
  let firstFailure: RdmaError | undefined;
  for (const address of addresses) {
    const id = channel.createId(address);
    try {
      const chosen = id.bind(address, port);
      id.call((native, number) => native.listen(number, KERNEL_BACKLOG));
      return { id, port: chosen };
    } catch (thrown) {
      id.close();
      const error = bindError(thrown, address, port, channel.context.local, () => canBind(channel, address));
      if (error.code !== 'ERR_WRONG_DEVICE' && error.errno !== constants.errno.EAFNOSUPPORT) throw error;
      firstFailure ??= error;
    }
  }
  throw firstFailure;
}

async function addressesToListenOn(host: string | undefined, channel: CmChannel): Promise<string[]> {
  // The second serves a kernel without IPv6.
  if (host === undefined) return ['::', '0.0.0.0'];
  const all = await addressesOf(host, channel.context.local, 'ERR_INVALID_ARGUMENT');
  // The CM takes a loopback address, but does not keep such a listener to this host as TCP does.
  const addresses = all.filter((address) => !isLoopback(address));
  if (addresses.length > 0) return addresses;
  throw new RdmaError(
    'ERR_WRONG_DEVICE',
    `The host ${show(host)} is the loopback interface, which has no RDMA device. Pass an address of ` +
      `${channel.context.local.name}, or leave host out. Either way, other hosts can connect too.`,
  );
}

/**
 * Listens for clients that call `connect`, or that use librdmacm themselves. `Data` is the type of their `data`, and is
 * not checked.
 */
export async function listen<Data = unknown>(options: ListenOptions): Promise<Listener<Data>> {
  const given = knownOptions('listen', options, OPTIONS);
  const host = given.host === undefined ? undefined : parseHost(given.host);
  const wantedPort = integer('port', given.port ?? 0, 0, LAST_IP_PORT);
  const backlog = integer('backlog', given.backlog ?? DEFAULT_BACKLOG, 1, MAX_BACKLOG);
  const data = encodeData(given.data);
  const context = Device.contextOf(given.device);
  const depths = depthsOf(context.local, given);
  const channel = CmChannel.of(context);
  const { id, port } = listenOnFirst(channel, await addressesToListenOn(host, channel), wantedPort);
  trace('listening on %s, RDMA port %d', id.name, port);
  return new Listener(id, port, { depths, data }, backlog);
}
