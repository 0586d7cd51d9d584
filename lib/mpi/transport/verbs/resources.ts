// What the connections of a rank share: its queues and buffers, and the order in which they get to post.
import { RdmaError } from '../../../base/errors.js';
import { Fifo } from '../../../base/fifo.js';
import { hostProcessorCount } from '../../../base/processors.js';
import { type NativeSharedReceiveQueue, verbs } from '../../../verbs/addon.js';
import { type CompletionConsumer, CompletionQueue } from '../../../verbs/completion-queue.js';
import type { DeviceContext } from '../../../verbs/device-context.js';
import type { TransportSettings } from '../transport.js';
import {
  BUFFERS_PER_CONNECTION,
  DEFAULT_EAGER_LIMIT,
  MAX_CONNECTIONS,
  OWN_RESERVE,
  planBuffers,
  REPOST_BATCH,
  ReceiveBuffers,
  Slabs,
} from './buffers.js';
import { PinBudgets } from './pin-budgets.js';
import { MAX_REQUESTS, SendQueue, SendResources } from './send-queue.js';
import { type Tuning, tuningFor } from './tuning.js';
import { UdQp } from './ud-qp.js';

/** What an entry of a shared receive queue takes in most drivers, for the message when the memlock limit refuses it. */
const ENTRY_BYTES = 32;
/** The depth of a connection's own receive queue. */
const OWN_DEPTH = BUFFERS_PER_CONNECTION + OWN_RESERVE + REPOST_BATCH;
/** A device whose shared receive queues are shorter than this is used as if it had none. */
const MIN_SHARED_DEPTH = 2048;

/** A connection as the scheduler sees it. */
export interface Scheduled {
  /** Whether it is in the scheduler's queue. */
  scheduled: boolean;
  flush(): void;
}

/** Decides when connections post. It holds them back during a poll, so that what a batch calls for goes in one chain. */
class Scheduler {
  isPolling = false;
  readonly #scheduled = new Fifo<Scheduled>();
  readonly #starved = new Set<Scheduled>();
  #flushing = false;

  /** Has a connection flushed: at once, or at the end of the poll that is under way. */
  schedule(connection: Scheduled): void {
    this.enlist(connection);
    if (!this.isPolling) this.flush();
  }

  /** The same, but never at once. */
  enlist(connection: Scheduled): void {
    if (connection.scheduled) return;
    connection.scheduled = true;
    this.#scheduled.push(connection);
  }

  /** Has a connection flushed when any send has completed, since slots and send buffers are shared. */
  starve(connection: Scheduled): void {
    this.#starved.add(connection);
  }

  feedStarved(): void {
    if (this.#starved.size === 0) return;
    for (const connection of this.#starved) this.enlist(connection);
    // The first in line goes to the back, so that none takes all that comes free.
    if (this.#scheduled.length > 1) this.#scheduled.push(this.#scheduled.shift() as Scheduled);
    this.#starved.clear();
  }

  /** Says whether it has flushed any. */
  flush(): boolean {
    if (this.#flushing || this.#scheduled.length === 0) return false;
    this.#flushing = true;
    for (let next = this.#scheduled.shift(); next !== undefined; next = this.#scheduled.shift()) {
      next.scheduled = false;
      next.flush();
    }
    this.#flushing = false;
    return true;
  }
}

export class Resources {
  readonly context: DeviceContext;
  readonly tuning: Tuning;
  readonly eagerLimit: number;
  readonly completions: CompletionQueue;
  /** Missing on a device that has no shared receive queues. */
  readonly sharedReceives: ReceiveBuffers | undefined;
  readonly udQp: UdQp;
  readonly budgets: PinBudgets;
  readonly scheduler: Scheduler = new Scheduler();
  readonly #slabs: Slabs;
  readonly #sends: SendResources;
  readonly #owned: { close(): void }[] = [];
  readonly #maxConnections: number;
  #connections = 0;

  constructor(context: DeviceContext, settings: TransportSettings, consumer: CompletionConsumer) {
    const { local, registrations } = context;
    const { maxSharedDepth, maxCompletions } = local.limits;
    const spareBytes = Math.min(registrations.spareBytes(), registrations.regionLimit);
    this.context = context;
    this.tuning = tuningFor(local, settings.size, (settings.localSize ?? 1) > hostProcessorCount(), spareBytes);
    this.eagerLimit = settings.eagerLimit ?? DEFAULT_EAGER_LIMIT;
    const { bufferBytes, sendBuffers, reserve } = planBuffers(this.eagerLimit, this.tuning.sendBuffers);
    const shares = maxSharedDepth >= MIN_SHARED_DEPTH;
    // A destroyed queue pair may leave completions behind while its slots are in use again.
    const sendEntries = Math.min(2 * MAX_REQUESTS, settings.size * this.tuning.sendDepth);
    const replacements = 4 * reserve;
    const [common, each] = shares ? [reserve + replacements + REPOST_BATCH, BUFFERS_PER_CONNECTION] : [0, OWN_DEPTH];
    const room = Math.min(shares ? maxSharedDepth : maxCompletions, maxCompletions - sendEntries) - common;
    this.#maxConnections = Math.min(settings.size, MAX_CONNECTIONS, Math.floor(room / each));
    const depth = common + this.#maxConnections * each;
    try {
      // Each connection adds a slab as it opens, and may add one as it fails.
      this.#slabs = this.#own(new Slabs(registrations, bufferBytes, depth + sendBuffers, 2 * this.#maxConnections + 2));
      this.completions = this.#own(new CompletionQueue(context, depth + sendEntries, consumer, settings.callbacks));
      const create = (): NativeSharedReceiveQueue => new (verbs().SharedReceiveQueue)(context.native, depth);
      const shared = shares && this.#own(registrations.pin('a shared receive queue', depth * ENTRY_BYTES, create));
      this.sharedReceives = shared
        ? new ReceiveBuffers(shared, this.#slabs, this.tuning.sendBuffers, replacements).start(reserve, 0)
        : undefined;
      this.#sends = new SendResources(this.#slabs.add(sendBuffers), this.tuning.sendDepth);
      this.udQp = this.#own(new UdQp(context, settings, this.tuning.datagrams));
    } catch (thrown) {
      this.close();
      throw thrown;
    }
    this.budgets = new PinBudgets(context);
  }

  /** Makes a queue pair, and posts the buffers that its peer is promised. */
  addQueuePair(): [SendQueue, ReceiveBuffers] {
    if (this.#connections >= this.#maxConnections) throw tooManyConnections(this.#maxConnections);
    const { context, completions, tuning, sharedReceives: shared } = this;
    const queue = (shared?.queue as NativeSharedReceiveQueue | undefined) ?? OWN_DEPTH;
    const { created, inlineBytes } = context.createQueuePair(completions.native, tuning.sendDepth, queue);
    const receives = shared ?? new ReceiveBuffers(created, this.#slabs, tuning.sendBuffers, 0);
    try {
      if (shared === undefined) receives.start(OWN_RESERVE, BUFFERS_PER_CONNECTION);
      else shared.grow(BUFFERS_PER_CONNECTION);
    } catch (thrown) {
      created.close();
      throw thrown;
    }
    this.#connections++;
    return [new SendQueue(created, inlineBytes, this.#sends), receives];
  }

  /** Only once every connection is closed. */
  close(): void {
    for (const resource of this.#owned.splice(0).reverse()) resource.close();
  }

  #own<T extends { close(): void }>(resource: T): T {
    this.#owned.push(resource);
    return resource;
  }
}

function tooManyConnections(max: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `A rank can connect to at most ${max} others on this device. Pass the data on through other ranks.`,
  );
}
