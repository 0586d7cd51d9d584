import { integer, knownOptions } from '../base/arguments.js';
import { Deadline, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { closedError, RdmaError } from '../base/errors.js';
import {
  allgatherCall,
  allreduceCall,
  alltoallCall,
  barrierCall,
  broadcastCall,
  type Call,
  reduceCall,
  reduceScatterCall,
  rootedCall,
  scanCall,
} from './collectives/calls.js';
import { Channel } from './collectives/channel.js';
import { Hub } from './collectives/hub.js';
import type {
  AllgatherOptions,
  AllreduceOptions,
  AlltoallOptions,
  BroadcastOptions,
  GatherOptions,
  ReduceOptions,
  ReduceScatterOptions,
  ScanOptions,
  ScatterOptions,
  SplitOptions,
} from './collectives/options.js';
import { KINDS, nameOf } from './collectives/signature.js';
import { FIRST_FREE_CONTEXT, Group } from './group.js';
import type { Job } from './job.js';
import { MAX_TAG } from './link.js';
import { PointToPoint } from './point-to-point.js';
import { createWindow } from './windows/create.js';
import type { Window } from './windows/window.js';

const NO_COLOR = -1;
/** What each rank tells the others in a split: its color, its key and its new context. */
const BID_LENGTH = 3;

/**
 * A group of ranks that exchange messages. All of them call its collectives in the same order. Several may be under way
 * at once, and the buffers of each are the caller's again when its promise settles.
 */
export class Communicator extends PointToPoint {
  /** @internal */
  readonly channel: Channel;
  #leaveParent: (() => void) | undefined = undefined;

  /** @internal */
  constructor(job: Job, group: Group) {
    super(job, group);
    this.channel = new Channel(job, group);
  }

  /** Resolves once every rank has called it. */
  barrier(options?: WaitOptions): Promise<void> {
    return this.#run(barrierCall, undefined, options);
  }

  /** Copies the root's buffer into everyone else's. */
  broadcast(buffer: ArrayBufferView, options?: BroadcastOptions): Promise<void> {
    return this.#run(broadcastCall, buffer, options);
  }

  /** Combines all the ranks' arrays, element by element, at the root. */
  reduce<T extends ArrayBufferView>(buffer: T, options?: ReduceOptions<T>): Promise<void> {
    return this.#run(reduceCall, buffer, options);
  }

  /** Combines all the ranks' arrays, element by element. Every rank gets the same bits. */
  allreduce<T extends ArrayBufferView>(buffer: T, options?: AllreduceOptions<T>): Promise<void> {
    return this.#run(allreduceCall, buffer, options);
  }

  /** Combines all the ranks' arrays, and gives each rank its block of the result. */
  reduceScatter<T extends ArrayBufferView>(buffer: T, options: ReduceScatterOptions<T>): Promise<void> {
    return this.#run(reduceScatterCall, buffer, options);
  }

  /** Combines the arrays of the ranks from 0 to this one. */
  scan<T extends ArrayBufferView>(buffer: T, options?: ScanOptions<T>): Promise<void> {
    return this.#run(scanCall, buffer, options);
  }

  /** Joins all the ranks' buffers at the root. */
  gather<T extends ArrayBufferView>(buffer: T, options?: GatherOptions<T>): Promise<void> {
    return this.#run((group) => rootedCall('gather', group, buffer, options), buffer, options);
  }

  /** Gives each rank its block of the root's buffer. The other ranks need no buffer. */
  scatter<T extends ArrayBufferView>(buffer: T | null | undefined, options: ScatterOptions<T>): Promise<void> {
    return this.#run((group) => rootedCall('scatter', group, buffer, options), buffer, options);
  }

  /** Joins all the ranks' buffers on every rank. */
  allgather<T extends ArrayBufferView>(buffer: T, options: AllgatherOptions<T>): Promise<void> {
    return this.#run(allgatherCall, buffer, options);
  }

  /** Sends each rank its block of the buffer, and receives a block from each. */
  alltoall<T extends ArrayBufferView>(buffer: T, options: AlltoallOptions<T>): Promise<void> {
    return this.#run(alltoallCall, buffer, options);
  }

  /** Makes a communicator of the ranks that give the same color. */
  split(options: SplitOptions & { color: number }): Promise<Communicator>;
  split(options: SplitOptions): Promise<Communicator | null>;
  async split(options: SplitOptions): Promise<Communicator | null> {
    const { color, key = 0 } = knownOptions('split', options, ['color', 'key', ...WAIT_OPTIONS]);
    const checked = color === null ? NO_COLOR : integer('color', color, 0);
    return this.#derive(KINDS.split, checked, integer('key', key, Number.MIN_SAFE_INTEGER), options);
  }

  /** Makes a communicator of the same ranks, whose messages never meet this one's. */
  async dup(options?: WaitOptions): Promise<Communicator> {
    return this.#derive(KINDS.dup, 0, 0, knownOptions('dup', options, WAIT_OPTIONS)) as Promise<Communicator>;
  }

  /** Opens an array from the pool to the other ranks, and theirs to this one. Their sizes may differ, and be 0. */
  createWindow<T extends ArrayBufferView>(array: T, options?: WaitOptions): Promise<Window<T>> {
    return createWindow(this, array, options, () => this.requireOpen());
  }

  /**
   * Closes its windows, rejects the receives and collectives that are pending, and drops what still arrives. It waits
   * for no other rank.
   */
  close(): void {
    this.#close(closedError('communicator'));
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #close(reason: RdmaError): void {
    if (this.closure !== undefined) return;
    this.closure = reason;
    this.#leaveParent?.();
    this.job.windows?.close(reason, this);
    this.channel.close(reason);
    this.job.engine.closeContext(this.group.contextOf(this.rank), reason);
  }

  #run(
    callOf: (group: Group, buffer: unknown, options: unknown) => Call,
    buffer: unknown,
    options: unknown,
  ): Promise<void> {
    return new Promise((resolve, reject) => {
      this.requireOpen();
      const call = callOf(this.group, buffer, options);
      const deadline = options === undefined ? undefined : Deadline.of(nameOf(call.signature), options as WaitOptions);
      if (deadline === undefined) this.channel.start(call, resolve, reject);
      else this.channel.startPatiently(call, deadline, resolve, reject);
    });
  }

  async #derive(kind: number, color: number, key: number, options: WaitOptions): Promise<Communicator | null> {
    const { job } = this;
    const context = job.newContext();
    const bid = Float64Array.of(color, key, context);
    const bids = new Float64Array(BID_LENGTH * this.size);
    const hub = Hub.of(job);
    hub.expect(context + 1);
    let made: Communicator | undefined;
    let failure: RdmaError | undefined;
    // If it succeeds here and fails on another rank, that rank would be waited for in vain.
    const stopListening = this.channel.whenNextFails((error) => {
      failure = error;
      if (made !== undefined) made.#close(halfMadeError(error));
    });
    try {
      await this.#run((group) => allgatherCall(group, bid, { into: bids }, kind), bid, options);
      if (failure !== undefined) throw failure;
      if (color === NO_COLOR) {
        stopListening();
        hub.disconnect(context + 1);
        return null;
      }
      made = new Communicator(job, subgroupOf(this.group, bids, color));
      made.#leaveParent = stopListening;
      return made;
    } catch (thrown) {
      stopListening();
      // On another rank the split may have succeeded, and it may send to us.
      hub.disconnect(context + 1);
      for (const unused of [context, context + 1]) job.engine.closeContext(unused, closedError('communicator'));
      throw thrown;
    }
  }
}

function halfMadeError(cause: RdmaError): RdmaError {
  const message = `This communicator is closed, since another rank failed to make it. ${cause.message}`;
  return new RdmaError(cause.code, message, { rank: cause.rank, cause });
}

function subgroupOf(parent: Group, bids: Float64Array, color: number): Group {
  const members: { worldRank: number; context: number; key: number }[] = [];
  for (let rank = 0; rank < parent.size; rank++) {
    if (bids[BID_LENGTH * rank] !== color) continue;
    const worldRank = parent.worldRankOf(rank);
    const context = bids[BID_LENGTH * rank + 2];
    if (context % 2 !== 0 || context < FIRST_FREE_CONTEXT || context >= MAX_TAG) {
      const message = `Rank ${worldRank} has no valid context for a new communicator. A rank can make about 2³⁰ of them.`;
      throw new RdmaError('ERR_PROTOCOL', message, { rank: worldRank });
    }
    members.push({ worldRank, context, key: bids[BID_LENGTH * rank + 1] });
  }
  members.sort((a, b) => a.key - b.key);
  const self = parent.worldRankOf(parent.rank);
  const rank = members.findIndex(({ worldRank }) => worldRank === self);
  return new Group(rank, members.length, members);
}
