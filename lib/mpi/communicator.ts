import { integer, knownOptions } from '../base/arguments.js';
import { Deadline, deadlineOf, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { rejected, resolvedVoid, serveIfDue, yielding } from '../base/progress.js';
import { COLLECTIVES, type Collective, type Options } from './collectives/arguments.js';
import type { Call } from './collectives/call.js';
import { type CollectiveContext, NO_COLOR } from './collectives/context.js';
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
import { nameOf } from './collectives/signature.js';
import type { Meter } from './core/meters.js';
import { Sequence, type Steps } from './core/sequence.js';
import { type Blocking, PointToPoint } from './point-to-point.js';
import type { Windows } from './windows/create.js';
import type { Window } from './windows/window.js';

/**
 * A group of ranks that exchange messages. All of them call its collectives in the same order. Several may be under way
 * at once, and the buffers of each are the caller's again when its promise settles. A blocking call on one rank matches
 * the awaited form on another.
 */
export class Communicator extends PointToPoint {
  /** @internal */
  readonly collectives: CollectiveContext;
  /** @internal */
  readonly windows: Windows;

  /** @internal */
  constructor(collectives: CollectiveContext, windows: Windows) {
    super(collectives.runtime, collectives.group, collectives.messages);
    this.collectives = collectives;
    this.windows = windows;
  }

  /** Resolves once every rank has called it. */
  barrier(options?: WaitOptions): Promise<void> {
    return this.#promise(COLLECTIVES.barrier, undefined, options);
  }

  /** `barrier`, blocking. */
  barrierSync(options?: Blocking<WaitOptions>): void {
    this.#block(COLLECTIVES.barrier, undefined, options);
  }

  /** Copies the root's buffer into everyone else's. */
  broadcast(buffer: ArrayBufferView, options?: BroadcastOptions): Promise<void> {
    return this.#promise(COLLECTIVES.broadcast, buffer, options);
  }

  /** `broadcast`, blocking. */
  broadcastSync(buffer: ArrayBufferView, options?: Blocking<BroadcastOptions>): void {
    this.#block(COLLECTIVES.broadcast, buffer, options);
  }

  /** Combines all the ranks' arrays, element by element, at the root. */
  reduce<T extends ArrayBufferView>(buffer: T, options?: ReduceOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.reduce, buffer, options);
  }

  /** `reduce`, blocking. */
  reduceSync<T extends ArrayBufferView>(buffer: T, options?: Blocking<ReduceOptions<T>>): void {
    this.#block(COLLECTIVES.reduce, buffer, options);
  }

  /** Combines all the ranks' arrays, element by element. Every rank gets the same bits. */
  allreduce<T extends ArrayBufferView>(buffer: T, options?: AllreduceOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.allreduce, buffer, options);
  }

  /** `allreduce`, blocking. */
  allreduceSync<T extends ArrayBufferView>(buffer: T, options?: Blocking<AllreduceOptions<T>>): void {
    this.#block(COLLECTIVES.allreduce, buffer, options);
  }

  /** Combines all the ranks' arrays, and gives each rank its block of the result. */
  reduceScatter<T extends ArrayBufferView>(buffer: T, options: ReduceScatterOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.reduceScatter, buffer, options);
  }

  /** `reduceScatter`, blocking. */
  reduceScatterSync<T extends ArrayBufferView>(buffer: T, options: Blocking<ReduceScatterOptions<T>>): void {
    this.#block(COLLECTIVES.reduceScatter, buffer, options);
  }

  /** Combines the arrays of the ranks from 0 to this one. */
  scan<T extends ArrayBufferView>(buffer: T, options?: ScanOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.scan, buffer, options);
  }

  /** `scan`, blocking. */
  scanSync<T extends ArrayBufferView>(buffer: T, options?: Blocking<ScanOptions<T>>): void {
    this.#block(COLLECTIVES.scan, buffer, options);
  }

  /** Joins all the ranks' buffers at the root. */
  gather<T extends ArrayBufferView>(buffer: T, options?: GatherOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.gather, buffer, options);
  }

  /** `gather`, blocking. */
  gatherSync<T extends ArrayBufferView>(buffer: T, options?: Blocking<GatherOptions<T>>): void {
    this.#block(COLLECTIVES.gather, buffer, options);
  }

  /** Gives each rank its block of the root's buffer. The other ranks need no buffer. */
  scatter<T extends ArrayBufferView>(buffer: T | null | undefined, options: ScatterOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.scatter, buffer, options);
  }

  /** `scatter`, blocking. */
  scatterSync<T extends ArrayBufferView>(buffer: T | null | undefined, options: Blocking<ScatterOptions<T>>): void {
    this.#block(COLLECTIVES.scatter, buffer, options);
  }

  /** Joins all the ranks' buffers on every rank. */
  allgather<T extends ArrayBufferView>(buffer: T, options: AllgatherOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.allgather, buffer, options);
  }

  /** `allgather`, blocking. */
  allgatherSync<T extends ArrayBufferView>(buffer: T, options: Blocking<AllgatherOptions<T>>): void {
    this.#block(COLLECTIVES.allgather, buffer, options);
  }

  /** Sends each rank its block of the buffer, and receives a block from each. */
  alltoall<T extends ArrayBufferView>(buffer: T, options: AlltoallOptions<T>): Promise<void> {
    return this.#promise(COLLECTIVES.alltoall, buffer, options);
  }

  /** `alltoall`, blocking. */
  alltoallSync<T extends ArrayBufferView>(buffer: T, options: Blocking<AlltoallOptions<T>>): void {
    this.#block(COLLECTIVES.alltoall, buffer, options);
  }

  /** Makes a communicator of the ranks that give the same color. */
  split(options: SplitOptions & { color: number }): Promise<Communicator>;
  split(options: SplitOptions): Promise<Communicator | null>;
  split(options: SplitOptions): Promise<Communicator | null> {
    return yielding(async () => {
      const given = knownOptions('split', options, ['color', 'key', ...WAIT_OPTIONS]);
      const { color, key = 0 } = given;
      const checked = color === null ? NO_COLOR : integer('color', color, 0);
      integer('key', key, Number.MIN_SAFE_INTEGER);
      const deadline = Deadline.of('split', given);
      return await this.derive(this.collectives.split(checked, key, deadline !== undefined), deadline, 'split');
    });
  }

  /** Makes a communicator of the same ranks, whose messages never meet this one's. */
  dup(options?: WaitOptions): Promise<Communicator> {
    return yielding(async () => {
      const deadline = deadlineOf('dup', options);
      return (await this.derive(this.collectives.dup(deadline !== undefined), deadline, 'dup')) as Communicator;
    });
  }

  /** Opens an array from the pool to the other ranks, and theirs to this one. Their sizes may differ, and be 0. */
  createWindow<T extends ArrayBufferView>(array: T, options?: WaitOptions): Promise<Window<T>> {
    return yielding(async () => {
      const deadline = deadlineOf('createWindow', options);
      this.requireOpen();
      const request = this.windows.create(this.collectives, array, deadline !== undefined);
      const { calls, meters } = this.runtime;
      meters.createWindow.count(0);
      return await calls.promise<Window<T>>(request, deadline, meters.createWindow);
    });
  }

  /**
   * Closes its windows, rejects the receives and collectives that are pending, and drops what still arrives. It waits
   * for no other rank.
   */
  close(): void {
    this.collectives.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** @internal Runs the steps of a split or a dup. */
  async derive(
    steps: Steps<CollectiveContext | null>,
    deadline: Deadline | undefined,
    operation: 'split' | 'dup' = 'dup',
  ): Promise<Communicator | null> {
    const meter = this.runtime.meters[operation];
    this.requireOpen();
    meter.count(0);
    const request = Sequence.start(this.runtime, 'to make a communicator', steps);
    const made = await this.runtime.calls.promise<CollectiveContext | null>(request, deadline, meter);
    return made && new Communicator(made, this.windows);
  }

  #promise({ name, options: known, callOf }: Collective, buffer: unknown, options: unknown): Promise<void> {
    try {
      const given = knownOptions(name, options as Options, known);
      const call = callOf(this.collectives, buffer, given);
      const deadline = options === undefined ? undefined : Deadline.of(nameOf(call.signature), given);
      this.requireOpen();
      const meter = this.#count(name, call);
      const request = this.collectives.tryStart(call, deadline !== undefined);
      return request === undefined ? resolvedVoid() : this.runtime.calls.promise(request, deadline, meter);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  #block({ name, syncName, syncOptions, callOf }: Collective, buffer: unknown, options: unknown): void {
    const given = knownOptions(syncName, options as Options, syncOptions);
    const call = callOf(this.collectives, buffer, given);
    const deadline = Deadline.of(syncName, given);
    this.requireOpen();
    this.runtime.calls.requireMayBlock(syncName);
    const meter = this.#count(name, call);
    const request = this.collectives.tryStart(call, deadline !== undefined);
    if (request === undefined) serveIfDue(this.runtime.engine);
    else this.runtime.calls.block(request, deadline, meter);
  }

  #count(name: Collective['name'], { input, output }: Call): Meter {
    const meter = this.runtime.meters[name];
    meter.count(Math.max(input.bytes, output.bytes));
    return meter;
  }
}
