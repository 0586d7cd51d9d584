// The connection manager (CM) on the event loop: one event channel for each device, and the identifiers on it.
// An identifier is to the CM what a socket is to TCP: it listens, or it stands for one connection.
import { constants } from 'node:os';
import { closedError, native, type RdmaError } from '../../base/errors.js';
import { Watcher } from '../../base/event-loop.js';
import { type CmEvent, type NativeCmChannel, verbs } from '../addon.js';
import type { DeviceContext, DeviceUser } from '../device-context.js';
import {
  disconnectedError,
  isPassingRejection,
  noRdmacmError,
  rejectedError,
  removedError,
  unreachableError,
  wrongDeviceError,
} from './errors.js';

// Values of rdma_cm_event_type.
const ADDR_RESOLVED = 0;
const ADDR_ERROR = 1;
const ROUTE_RESOLVED = 2;
const ROUTE_ERROR = 3;
const CONNECT_REQUEST = 4;
const CONNECT_RESPONSE = 5;
const CONNECT_ERROR = 6;
const UNREACHABLE = 7;
const REJECTED = 8;
const ESTABLISHED = 9;
const DISCONNECTED = 10;
const DEVICE_REMOVAL = 11;

/** A request takes several system calls, so a flood of them must leave the event loop its turns. */
const EVENTS_PER_TURN = 16;

/** For a failure of its own, librdmacm gives -1 and no errno. With an address, that is a device which it cannot open. */
function errnoOf({ type, status }: CmEvent): number {
  if (status !== -1) return -status;
  return type === ADDR_ERROR ? constants.errno.ENODEV : 0;
}

type Verb<T> = (channel: NativeCmChannel, id: number) => T;

/** One `rdma_cm_id`. The callbacks must not throw. */
export class CmId {
  /** The CM or the device has ended it, or `fail` was called. */
  onFailure: (error: RdmaError) => void = () => {};
  /** A listener has a request, with a new identifier that the callback must close or keep. */
  onRequest: (id: CmId, privateData: Buffer) => void = (id) => id.close();
  /** It was rejected or dropped for a reason that passes. */
  mayRetry = false;
  readonly #channel: CmChannel;
  readonly #number: number;
  #waiter: { resolve(event: CmEvent): void; reject(error: RdmaError): void } | undefined;
  #end: RdmaError | undefined;

  /** `name` stands for its address in messages. */
  constructor(
    channel: CmChannel,
    number: number,
    readonly name: string,
  ) {
    this.#channel = channel;
    this.#number = number;
    channel.ids.set(number, this);
  }

  get context(): DeviceContext {
    return this.#channel.context;
  }

  call<T>(verb: Verb<T>): T {
    if (this.#end !== undefined) throw this.#end;
    return native(() => verb(this.#channel.native, this.#number));
  }

  /** Calls a verb that the CM answers with an event, and resolves with that. It throws if the call itself fails. */
  ask(verb: Verb<void>): Promise<CmEvent> {
    this.call(verb);
    return new Promise((resolve, reject) => {
      this.#waiter = { resolve, reject };
    });
  }

  /** The error if the CM has bound it to another port than the device's, where our keys and queue pairs mean nothing. */
  checkPort(): RdmaError | undefined {
    const { local } = this.context;
    const found = this.call((channel, id) => channel.queryPort(id));
    const isOurs = found === undefined || (found.name === local.name && found.port === local.port);
    return isOurs ? undefined : wrongDeviceError(this.name, local, found);
  }

  /** Binds it to an address of the device's port, or to every address. It gives the IP port, which is chosen for 0. */
  bind(address: string, port: number): number {
    const chosen = this.call((channel, id) => channel.bind(id, address, port));
    const wrongPort = this.checkPort();
    if (wrongPort !== undefined) throw wrongPort;
    return chosen;
  }

  handle(event: CmEvent): void {
    switch (event.type) {
      case ADDR_RESOLVED:
      case ROUTE_RESOLVED:
      case CONNECT_RESPONSE:
      case ESTABLISHED:
        this.#waiter?.resolve(event);
        this.#waiter = undefined;
        break;
      case ADDR_ERROR:
      case ROUTE_ERROR:
      case CONNECT_ERROR:
      case UNREACHABLE:
        this.fail(unreachableError(this.name, this.context.local, errnoOf(event)));
        break;
      case REJECTED:
        this.mayRetry = isPassingRejection(event);
        this.fail(rejectedError(this.name, event));
        break;
      case DISCONNECTED:
        this.fail(disconnectedError());
        break;
      case DEVICE_REMOVAL:
        this.fail(removedError(this.context.local));
        break;
    }
  }

  fail(error: RdmaError): void {
    if (this.#end !== undefined) return;
    this.close(error);
    this.onFailure(error);
  }

  /** The kernel tells the peer, if there is one. A pending `ask` rejects with `error`. */
  close(error: RdmaError = closedError('connection')): void {
    if (this.#end !== undefined) return;
    this.#end = error;
    this.#channel.ids.delete(this.#number);
    this.#channel.native.destroyId(this.#number);
    this.#waiter?.reject(error);
  }
}

/** The first call loads librdmacm. */
export function openNativeChannel(): NativeCmChannel {
  const addon = verbs();
  try {
    return new addon.CmChannel();
  } catch (thrown) {
    throw noRdmacmError(thrown);
  }
}

const channels = new WeakMap<DeviceContext, CmChannel>();

/** It lasts as long as its device, and does not keep Node alive. */
export class CmChannel implements DeviceUser {
  readonly standalone = true;
  readonly busy = false;
  readonly ids = new Map<number, CmId>();
  readonly native: NativeCmChannel = openNativeChannel();
  readonly #watcher: Watcher;

  private constructor(readonly context: DeviceContext) {
    try {
      this.#watcher = new Watcher(this.native.fd, () => this.#takeEvents());
    } catch (thrown) {
      this.native.close();
      throw thrown;
    }
    context.users.add(this);
    channels.set(context, this);
  }

  static of(context: DeviceContext): CmChannel {
    context.requireOpen();
    return channels.get(context) ?? new CmChannel(context);
  }

  createId(name: string): CmId {
    this.context.requireOpen();
    const number = native(() => this.native.createId());
    return new CmId(this, number, name);
  }

  // It posts no work of its own.
  uses(): boolean {
    return false;
  }
  settle(): void {}
  onEvent(): void {}

  fail(error: RdmaError): void {
    for (const id of this.ids.values()) id.fail(error);
    this.context.users.delete(this);
    this.#watcher.close();
    this.native.close();
  }

  close(): void {
    this.fail(closedError('device'));
  }

  #takeEvents(): void {
    for (let count = 0; count < EVENTS_PER_TURN; count++) {
      const event = this.native.takeEvent();
      if (event === undefined) return;
      if (event.type !== CONNECT_REQUEST) this.ids.get(event.id)?.handle(event);
      // The kernel drops the requests of a listener with the listener, so it is still here.
      else (this.ids.get(event.listener) as CmId).onRequest(new CmId(this, event.id, 'a client'), event.privateData);
    }
  }
}
