import { closedError, native, type RdmaError } from '../base/errors.js';
import { Watcher } from '../base/event-loop.js';
import { trace } from '../base/trace.js';
import {
  type DeviceEvent,
  type NativeCompletionQueue,
  type NativeContext,
  type NativeQueuePair,
  type NativeSharedReceiveQueue,
  verbs,
} from './addon.js';
import { CompletionChannel } from './completion-channel.js';
import { brokenError } from './completion-errors.js';
import { type DeviceStats, zeroCounters } from './counters.js';
import { sendSlotBytes } from './drivers.js';
import { PortWatch, reactionTo } from './events.js';
import { withLargestInline } from './inline-size.js';
import { accessFlags, type KeyIssuer, type Mr } from './mr.js';
import type { LocalPort } from './port-choice.js';
import { Registrar } from './registrar.js';
import { Registrations } from './registrations.js';

/** What a receive takes in most drivers, for the message when the memlock limit refuses a queue. */
const RECEIVE_BYTES = 16;

/** Whatever works on a device: a lone queue pair, the connection manager's channel, or the transport between ranks. */
export interface DeviceUser {
  /** True of all but the transport between ranks, which shares its queues, and finds an outage by its own probes. */
  readonly standalone?: boolean;
  /** Whether any operation waits. */
  readonly busy: boolean;
  uses(key: Mr): boolean;
  /** Handles the completions that have already arrived. */
  settle(): void;
  onEvent(queuePair: number, text: string): void;
  /** Stops all its work before it returns. */
  fail(error: RdmaError): void;
  close(): void;
}

/** The device that each pool was made with. */
export const contextOfPool = new WeakMap<object, DeviceContext>();

/** An open port as the rest of the package sees it, and the owner of all that was made from it. */
export class DeviceContext implements KeyIssuer {
  readonly local: LocalPort;
  readonly native: NativeContext;
  readonly counters: DeviceStats = zeroCounters();
  readonly channel: CompletionChannel;
  readonly registrations: Registrations;
  readonly registrar: Registrar;
  readonly users = new Set<DeviceUser>();
  /** Pools and registrations. They close after the queue pairs and transports, when nothing uses them. */
  readonly children = new Set<{ close(): void }>();
  closed = false;
  readonly #events: Watcher;
  readonly #portWatch: PortWatch;

  constructor(local: LocalPort) {
    trace('opening %s port %d, GID %d (%s), MTU %d', local.name, local.port, local.gidIndex, local.gid, local.mtu);
    this.local = local;
    this.native = native(() => new (verbs().Context)(local.name));
    let channel: CompletionChannel | undefined;
    try {
      channel = new CompletionChannel(this.native);
      this.#events = new Watcher(this.native.eventFd, () => this.#takeEvents());
    } catch (thrown) {
      channel?.close();
      this.native.close();
      throw thrown;
    }
    this.channel = channel;
    this.#portWatch = new PortWatch(this.native, local, (error) => this.#failWaiting(error));
    this.registrations = new Registrations(this.native, local, this, this.counters);
    this.registrar = new Registrar(this, this.registrations, this.counters);
  }

  requireOpen(): void {
    if (this.closed) throw closedError('device');
  }

  /**
   * Whether a queue pair made now may deliver small messages by a CPU copy to their local address, as mlx5 does.
   * That address must then be a pointer of ours.
   */
  get copiesByPointer(): boolean {
    return !this.local.emulated && verbs().scattersToCompletions();
  }

  /** `receives` is the depth of a receive queue of its own, or the queue that it shares. */
  createQueuePair(
    completions: NativeCompletionQueue,
    sendDepth: number,
    receives: number | NativeSharedReceiveQueue,
  ): { created: NativeQueuePair; inlineBytes: number } {
    const { port, pkeyIndex, limits, driver, maxInline } = this.local;
    const [recvDepth, shared] = typeof receives === 'number' ? [receives, undefined] : [0, receives];
    // The keys decide what a peer may do.
    const shape = { sendDepth, recvDepth, port, pkeyIndex, access: accessFlags('read-write', limits.atomics) };
    return this.registrations.pin('a queue pair', sendDepth * sendSlotBytes(driver) + recvDepth * RECEIVE_BYTES, () =>
      withLargestInline(
        maxInline,
        (inlineBytes) => new (verbs().QueuePair)(this.native, completions, { ...shape, inlineBytes }, shared),
      ),
    );
  }

  stopUsersOf(key: Mr): void {
    for (const user of this.users) {
      if (user.uses(key)) user.settle();
      if (user.uses(key)) user.fail(brokenError('A pool or registration was closed during a transfer on it.'));
    }
  }

  /** Closes, and gives `error` to all that is pending. */
  fail(error: RdmaError): void {
    for (const user of this.users) user.fail(error);
    this.close();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    for (const user of this.users) user.close();
    for (const child of this.children) child.close();
    this.registrar.close();
    this.registrations.flush();
    this.channel.close();
    this.#portWatch.stop();
    this.#events.close();
    this.native.close();
  }

  #takeEvents(): void {
    while (!this.closed) {
      const event = this.native.takeEvent();
      if (event === undefined) return;
      this.handle(event);
    }
  }

  handle(event: DeviceEvent): void {
    const { text, subject } = event;
    const reaction = reactionTo(event, this.local.port);
    trace('%s reports "%s" for %d: %s', this.local.name, text, subject, reaction);
    const error = (): RdmaError => brokenError(`The device reported "${text}".`);
    switch (reaction) {
      case 'fail-device':
        this.fail(error());
        break;
      case 'fail-queue-pair':
        for (const user of this.users) user.onEvent(subject, text);
        break;
      case 'fail-completion-queue':
        this.channel.consumers.get(subject)?.fail(error());
        break;
      case 'fail-transports':
        for (const user of this.users) if (!user.standalone) user.fail(error());
        break;
      case 'check-port':
        this.#portWatch.check();
        break;
      case 'ignore':
        break;
    }
  }

  /** An idle queue pair is left alone, since it works again if the port comes back. */
  #failWaiting(error: RdmaError): void {
    for (const user of this.users) {
      if (!user.standalone) continue;
      user.settle();
      if (user.busy) user.fail(error);
    }
  }
}
