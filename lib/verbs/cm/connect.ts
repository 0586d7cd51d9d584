import { integer, knownOptions } from '../../base/arguments.js';
import { Deadline } from '../../base/deadline.js';
import { hasCode, type RdmaError, toRdmaError, withCallerStack } from '../../base/errors.js';
import { delay } from '../../base/event-loop.js';
import { ownAddresses } from '../../tcp/addresses.js';
import { Device } from '../device.js';
import { depthsOf } from '../queue-pair.js';
import { CmChannel, type CmId } from './channel.js';
import { bindError, resolveError } from './errors.js';
import { encodeData } from './greeting.js';
import { ManagedConnection, type Peer, type Side } from './handshake.js';
import { addressesOf, destinationOf, endpointName, LAST_IP_PORT, parseHost, type Route, routesFrom } from './hosts.js';

export interface ConnectOptions {
  /** The queue pair is made on it, so the route to `host` must leave through its port. */
  device: Device;
  /** The server's name or IP address. Of a name's addresses, the first that the device reaches is used. */
  host: string;
  /** The server's `listener.port`. */
  port: number;
  /** A value for the server, which gets it with the queue pair. It must survive JSON, and take at most 4 KiB as that. */
  data?: unknown;
  /** How long connecting may take in all, before it rejects with ERR_TIMEOUT. 30,000 if left out. */
  timeoutMs?: number;
  /** Gives up connecting, with ERR_ABORTED. It has no effect on a connection that has been made. */
  signal?: AbortSignal;
  /** How many writes, reads, atomics and sends of the new queue pair the NIC holds at once. 128 if left out. */
  sendDepth?: number;
  /** How many receives of the new queue pair the NIC holds at once. 128 if left out. */
  recvDepth?: number;
}

const OPTIONS = ['device', 'host', 'port', 'data', 'timeoutMs', 'signal', 'sendDepth', 'recvDepth'] as const;
const DEFAULT_TIMEOUT_MS = 30_000;
/** For an address, and again for its route. ARP gives up on a host after 3 s. */
const RESOLVE_MS = 5000;
const RETRY_MS = 100;

/** One call of `connect`. */
class Client {
  /** What it waits for, as a sentence of the error when it is given up. */
  pending = 'It was looking up the name.';
  readonly #channel: CmChannel;
  readonly #side: Side;
  #id: CmId | undefined;
  #cancelled: RdmaError | undefined;

  constructor(channel: CmChannel, side: Side) {
    this.#channel = channel;
    this.#side = side;
  }

  async connect(host: string, port: number): Promise<Peer> {
    const { local } = this.#channel.context;
    const addresses = await addressesOf(host, local, 'ERR_PEER_UNREACHABLE');
    const destinations = new Set(addresses.map((each) => destinationOf(each, local)));
    const routes = Array.from(destinations, (destination): Route => ({ destination }));
    let failure: RdmaError | undefined;
    for (const route of routes) {
      try {
        return await this.#connectTo(route, port);
      } catch (thrown) {
        if (!hasCode(thrown, 'ERR_WRONG_DEVICE') && !hasCode(thrown, 'ERR_PEER_UNREACHABLE')) throw thrown;
        const isOurPort = thrown.code !== 'ERR_WRONG_DEVICE';
        // Of several ports in one subnet, the kernel always takes the same.
        if (!isOurPort && route.source === undefined) routes.push(...routesFrom(ownAddresses(), route.destination));
        if (failure === undefined || (isOurPort && route.source !== undefined)) failure = thrown;
      }
    }
    throw failure;
  }

  cancel(error: RdmaError): void {
    this.#cancelled = error;
    this.#id?.fail(error);
  }

  async #connectTo(route: Route, port: number): Promise<Peer> {
    const name = endpointName(route.destination, port);
    this.pending = `${name} has not answered. Check that its host is up and has RDMA, and that the server is not stopped.`;
    for (;;) {
      if (this.#cancelled !== undefined) throw this.#cancelled;
      const id = this.#channel.createId(name);
      this.#id = id;
      try {
        await resolveRoute(id, route, port);
        return await new ManagedConnection(id, this.#side).request();
      } catch (thrown) {
        id.close();
        if (!id.mayRetry) throw thrown;
        this.pending = toRdmaError(thrown).message;
      }
      // At random, so that the clients of a burst do not all return at once.
      await delay(RETRY_MS * (1 + Math.random()));
    }
  }
}

async function resolveRoute(id: CmId, { destination, source }: Route, port: number): Promise<void> {
  const { context } = id;
  if (source !== undefined) {
    try {
      id.bind(source, 0);
    } catch (thrown) {
      throw bindError(thrown, source, 0, context.local, () => false);
    }
  }
  try {
    await id.ask((channel, number) => channel.resolveAddress(number, destination, port, RESOLVE_MS));
  } catch (thrown) {
    throw resolveError(thrown, id.name, context.local);
  }
  const wrongPort = id.checkPort();
  if (wrongPort !== undefined) throw wrongPort;
  await id.ask((channel, number) => channel.resolveRoute(number, context.local.trafficClass, RESOLVE_MS));
  context.requireOpen();
}

/**
 * Connects a new queue pair to a server: one that has called `listen`, or any that uses librdmacm. `Data` is the type of
 * the server's `data`, and is not checked.
 */
export async function connect<Data = unknown>(options: ConnectOptions): Promise<Peer<Data>> {
  const given = knownOptions('connect', options, OPTIONS);
  const host = parseHost(given.host);
  const port = integer('port', given.port, 1, LAST_IP_PORT);
  const data = encodeData(given.data);
  const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = given;
  const deadline = Deadline.of(`connect to ${endpointName(host, port)}`, { timeoutMs, signal }) as Deadline;
  const context = Device.contextOf(given.device);
  const depths = depthsOf(context.local, given);
  const client = new Client(CmChannel.of(context), { depths, data });

  let stopWatching = (): void => {};
  try {
    return await new Promise<Peer<Data>>((resolve, reject) => {
      // It rejects here and now, since the look-up of a name cannot be stopped.
      const cancel = (error: RdmaError): void => {
        client.cancel(error);
        reject(error);
      };
      stopWatching = deadline.watch(() => client.pending, cancel);
      client.connect(host, port).then((peer) => resolve(peer as Peer<Data>), reject);
    });
  } catch (thrown) {
    throw withCallerStack(thrown);
  } finally {
    stopWatching();
  }
}
