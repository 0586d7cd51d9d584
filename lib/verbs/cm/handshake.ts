// Connects a queue pair of ours through an identifier of the connection manager, and ties their ends together.
//
// The client sends a request. The server makes its queue pair ready and replies. The client makes its own ready and
// confirms, and then each side sends its `data`. Each posts the receive for the other's before it answers, so that
// message never meets a receive of the user's.
import { hasCode, type RdmaError, toRdmaError } from '../../base/errors.js';
import { keepNodeAlive, Timer } from '../../base/event-loop.js';
import { GiB } from '../../base/size.js';
import type { CmOffer, CmPath } from '../addon.js';
import { MAX_READS, type PlannedPath, retryPolicyOf } from '../addressing.js';
import { Connection, type ConnectionOwner, type Depths } from '../connection.js';
import { gidText } from '../gid.js';
import type { LocalPort } from '../port-choice.js';
import { QueuePair } from '../queue-pair.js';
import type { CmId } from './channel.js';
import { disconnectedError, droppedError, wasDropped } from './errors.js';
import { encodeGreeting, type Greeting, parseData, parseGreeting } from './greeting.js';

/** A host that has lost its power or its network sends no disconnect, so an idle connection is pinged this often. */
const PROBE_MS = 5000;

/** One end of a connection that `listen` or `connect` has made. */
export interface Peer<Data = unknown> {
  /** Connected, and on the device that was passed. */
  qp: QueuePair;
  /** What the other end passed as `data`. Undefined if it passed none, or is not a program of this package. */
  data: Data;
}

/** What one side brings to each of its connections. */
export interface Side {
  depths: Depths;
  data: Buffer;
}

/** The CM's path within our own limits and the site's settings. `peer` is undefined for another program. */
export function planCmPath(local: LocalPort, path: CmPath, peer: Greeting | undefined): PlannedPath {
  const { route } = path;
  const grh = route.grh && {
    ...route.grh,
    hopLimit: local.hopLimit,
    trafficClass: local.trafficClass || route.grh.trafficClass,
  };
  return {
    ...path,
    ...retryPolicyOf(local),
    route: { ...route, serviceLevel: local.serviceLevel || route.serviceLevel, grh },
    // On RoCE the CM takes the client's MTU without asking the server. Another program keeps to that.
    mtu: peer === undefined ? path.mtu : Math.min(path.mtu, local.mtu, peer.mtu),
    readsIn: Math.min(path.readsIn, local.limits.maxReadsIn),
    readsOut: Math.min(path.readsOut, local.limits.maxReadsOut),
    messageLimit: Math.min(local.maxMessageBytes, peer?.maxMessageBytes ?? GiB, GiB),
  };
}

/** A queue pair and its identifier. Whichever ends first ends the other. */
export class ManagedConnection implements ConnectionOwner {
  readonly #id: CmId;
  readonly #data: Buffer;
  readonly #connection: Connection;
  readonly #qp: QueuePair;
  readonly #probeTimer = new Timer(() => this.#probe(), 'background');
  #keepsAlive = false;
  #isConnected = false;
  #ended = false;

  constructor(id: CmId, { depths, data }: Side) {
    this.#id = id;
    this.#data = data;
    this.#connection = new Connection(id.context, depths, this);
    this.#qp = new QueuePair(this.#connection);
    id.onFailure = (error: RdmaError): void => {
      if (error.code === 'ERR_DISCONNECTED') this.#connection.settleAndFail(error);
      // A server that ends before our confirmation has reached it sends a rejection.
      else if (error.code === 'ERR_CONNECTION_REFUSED' && this.#isConnected)
        this.#connection.settleAndFail(disconnectedError());
      else if (error.code === 'ERR_CLOSED') this.#connection.close();
      else this.#connection.fail(error);
    };
  }

  /** The client's part, once the route is resolved. */
  request(): Promise<Peer> {
    return this.#orFail(async () => {
      const { maxReadsIn, maxReadsOut } = this.#id.context.local.limits;
      const offer = this.#offer(Math.min(maxReadsIn, MAX_READS), Math.min(maxReadsOut, MAX_READS), true);
      const reply = await this.#id.ask((channel, id) => channel.connect(id, offer));
      const greeting = parseGreeting(reply.privateData);
      try {
        this.#start(greeting);
        return await this.#exchange(greeting, async () => this.#id.call((channel, id) => channel.establish(id)));
      } catch (thrown) {
        if (!wasDropped(thrown)) throw thrown;
        // Our listener drops a client that was too slow, and has then not yielded it.
        this.#id.mayRetry = greeting !== undefined;
        throw droppedError(this.#id.name);
      }
    });
  }

  /** The server's part. */
  accept(greeting: Greeting | undefined): Promise<Peer> {
    return this.#orFail(() => {
      const { readsIn, readsOut } = this.#start(greeting);
      const offer = this.#offer(readsIn, readsOut, greeting !== undefined);
      return this.#exchange(greeting, async () => this.#id.ask((channel, id) => channel.accept(id, offer)));
    });
  }

  onAwaited(): void {
    if (!this.#keepsAlive) keepNodeAlive(true);
    this.#keepsAlive = true;
  }

  onEnded(error: RdmaError): void {
    this.#ended = true;
    this.#probeTimer.stop();
    if (this.#keepsAlive) keepNodeAlive(false);
    this.#id.close(error);
  }

  async #orFail(steps: () => Promise<Peer>): Promise<Peer> {
    try {
      const peer = await steps();
      this.#isConnected = true;
      return peer;
    } catch (thrown) {
      const error = toRdmaError(thrown);
      this.#connection.fail(error);
      throw error;
    }
  }

  #offer(readsIn: number, readsOut: number, greets: boolean): CmOffer {
    const { local } = this.#id.context;
    const { retries, rnrRetries } = retryPolicyOf(local);
    const { mtu, maxMessageBytes, qpn } = this.#connection.address;
    const privateData = greets ? encodeGreeting({ mtu, maxMessageBytes, dataBytes: this.#data.length }) : Buffer.of();
    return { qpn, readsIn, readsOut, retries, rnrRetries, privateData };
  }

  #start(greeting: Greeting | undefined): PlannedPath {
    const settled = this.#id.call((channel, id) => channel.queryPath(id));
    const path = planCmPath(this.#id.context.local, settled, greeting);
    const { grh, lid } = path.route;
    this.#connection.start(path, grh === undefined ? `LID ${lid}` : gidText(grh.gid));
    return path;
  }

  /** `answer` lets the peer go on, and resolves once the peer's queue pair can receive. */
  async #exchange(greeting: Greeting | undefined, answer: () => Promise<unknown>): Promise<Peer> {
    const qp = this.#qp;
    if (greeting === undefined) {
      await answer();
      return { qp, data: undefined };
    }
    const inbox = Buffer.alloc(greeting.dataBytes);
    const [received] = await Promise.all([
      inbox.length > 0 ? qp.recv(inbox) : 0,
      answer().then(() => this.#sendData()),
    ]);
    const data = parseData(inbox, received);
    if (!this.#ended) this.#probeTimer.start(PROBE_MS);
    return { qp, data };
  }

  async #sendData(): Promise<void> {
    try {
      if (this.#data.length > 0) await this.#qp.send(this.#data);
    } catch (thrown) {
      // A peer that closes as soon as it is connected has been connected all the same.
      if (!hasCode(thrown, 'ERR_DISCONNECTED')) throw thrown;
    }
  }

  #probe(): void {
    this.#probeTimer.start(PROBE_MS);
    this.#connection.probe();
  }
}
