import { GiB, MiB } from '../../base/size.js';
import { type CompletionConsumer, CompletionQueue } from '../../verbs/completion-queue.js';
import type { DeviceContext } from '../../verbs/device-context.js';
import { readMemlock } from '../../verbs/memlock.js';
import type { LinkSettings } from '../link.js';
import { Allowance } from './allowance.js';
import { Beacon } from './beacon.js';
import { tooManyConnections } from './errors.js';
import {
  BUFFERS_PER_CONNECTION,
  DEFAULT_EAGER_LIMIT,
  MAX_CONNECTIONS,
  planBuffers,
  REPOST_BATCH,
} from './footprint.js';
import { ReceiveBuffers } from './receive-buffers.js';
import { Slabs } from './vbufs.js';
import { MAX_REQUESTS, SEND_DEPTH, SendStock, Wire } from './wire.js';

/** Four allowances leave half of what is free under the memlock limit to pools and connections. */
function allowanceBytes(regionLimit: number): number {
  const { limit, pinned, exempt } = readMemlock();
  const share = exempt ? GiB : Math.floor((limit - pinned) / 8);
  // A piece need not begin on a page.
  return Math.min(share, GiB, regionLimit - Math.min(MiB, regionLimit / 2));
}

/** What the connections of a link share. */
export class Resources {
  readonly adapter: DeviceContext;
  readonly eagerLimit: number;
  readonly completions: CompletionQueue;
  readonly receives: ReceiveBuffers;
  readonly beacon: Beacon;
  /** For what peers may read before they have matched it, for what they have asked for, and for what we read into. */
  readonly unmatched: Allowance;
  readonly matched: Allowance;
  readonly sinks: Allowance;
  /** For what we write into windows. */
  readonly sources: Allowance;
  readonly #stock: SendStock;
  readonly #owned: { close(): void }[] = [];
  readonly #mostConnections: number;
  #connections = 0;

  constructor(adapter: DeviceContext, settings: LinkSettings, consumer: CompletionConsumer, onDatagrams: () => void) {
    this.adapter = adapter;
    this.eagerLimit = settings.eagerLimit ?? DEFAULT_EAGER_LIMIT;
    const { bufferBytes, sendBuffers, reserve } = planBuffers(this.eagerLimit);
    const { maxSharedDepth, maxCompletions } = adapter.native.queryDevice();
    // A destroyed queue pair may leave completions behind while its slots are in use again.
    const sendEntries = 2 * MAX_REQUESTS;
    const replacements = 4 * reserve;
    const common = reserve + replacements + REPOST_BATCH;
    const room = Math.min(maxSharedDepth, maxCompletions - sendEntries) - common;
    this.#mostConnections = Math.min(settings.size, MAX_CONNECTIONS, Math.floor(room / BUFFERS_PER_CONNECTION));
    const depth = common + this.#mostConnections * BUFFERS_PER_CONNECTION;
    try {
      const slabs = this.#own(new Slabs(adapter.registrations, bufferBytes));
      this.completions = this.#own(new CompletionQueue(adapter, depth + sendEntries, consumer, settings.inbox));
      this.receives = new ReceiveBuffers(adapter, slabs, depth, replacements);
      this.#own(this.receives.queue);
      this.receives.grow(reserve + REPOST_BATCH);
      this.receives.spare = reserve;
      this.#stock = new SendStock(slabs.add(sendBuffers));
      this.beacon = this.#own(new Beacon(adapter, settings, onDatagrams));
    } catch (thrown) {
      this.close();
      throw thrown;
    }
    const bytes = allowanceBytes(adapter.registrations.regionLimit);
    this.unmatched = new Allowance(adapter.registrar, 'exposed', bytes);
    this.matched = new Allowance(adapter.registrar, 'exposed', bytes);
    this.sinks = new Allowance(adapter.registrar, 'sink', bytes);
    this.sources = new Allowance(adapter.registrar, 'source', bytes);
  }

  /** Makes a queue pair, and posts the buffers that its peer is promised. */
  addWire(): Wire {
    if (this.#connections >= this.#mostConnections) throw tooManyConnections(this.#mostConnections);
    this.receives.grow(BUFFERS_PER_CONNECTION);
    this.#connections++;
    const { created, inlineBytes } = this.adapter.createQueuePair(
      this.completions.native,
      SEND_DEPTH,
      this.receives.queue,
    );
    return new Wire(created, inlineBytes, this.#stock);
  }

  /** Only once every wire is closed. */
  close(): void {
    for (const resource of this.#owned.splice(0).reverse()) resource.close();
  }

  #own<T extends { close(): void }>(resource: T): T {
    this.#owned.push(resource);
    return resource;
  }
}
