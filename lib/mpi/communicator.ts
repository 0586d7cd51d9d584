import { inspect } from 'node:util';
import { integer, knownOptions } from '../base/arguments.js';
import { Deadline, deadlineOf, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { rejected, resolved, resolvedVoid, serveIfDue, yielding } from '../base/progress.js';
import { allreduceCall, COLLECTIVES, type Collective, type Options, rootOf } from './collectives/arguments.js';
import { type Call, Kind } from './collectives/call.js';
import { type CollectiveContext, NO_COLOR } from './collectives/context.js';
import type {
  AllgatherOptions,
  AllreduceOptions,
  AllreduceValueOptions,
  AlltoallOptions,
  BroadcastOptions,
  GatherOptions,
  ReduceOptions,
  ReduceScatterOptions,
  ScanOptions,
  ScatterOptions,
  SplitOptions,
} from './collectives/options.js';
import { hashOf, nameOf } from './collectives/signature.js';
import {
  combineAll,
  combinerOf,
  decodeAll,
  isArithmetic,
  oneForEachRank,
  ValueExchange,
  type ValueKind,
} from './collectives/values.js';
import type { Meter, OperationName } from './core/meters.js';
import { Sequence, type Steps } from './core/sequence.js';
import { startShrink } from './failure/shrink.js';
import { type CartesianOptions, coordsOf, type GridShape, gridShapeOf, type Shift, shiftOf } from './grid.js';
import { type MapOptions, startMap } from './map.js';
import { type Blocking, PointToPoint } from './point-to-point.js';
import type { Windows } from './windows/create.js';
import type { Window } from './windows/window.js';

const ROOT_OPTIONS = ['root', ...WAIT_OPTIONS] as const;
const OP_OPTIONS = ['op', ...WAIT_OPTIONS] as const;

/** The arrays in which numbers are reduced. A new one would cost more than the reduction. */
const spareNumbers: Float64Array[] = [];
const MAX_SPARE_NUMBERS = 64;

function takeNumber(cell: Float64Array): number {
  if (spareNumbers.length < MAX_SPARE_NUMBERS) spareNumbers.push(cell);
  return cell[0];
}

/** Apart from its caller, which would otherwise allocate room for this closure on every call. */
function numberAfter(reduction: Promise<unknown>, cell: Float64Array): Promise<number> {
  return reduction.then(() => takeNumber(cell));
}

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

  /** Gives every rank a copy of the root's value. The other ranks' arguments are ignored. */
  broadcastValue<T>(value: T, options?: BroadcastOptions): Promise<Exclude<T, undefined>> {
    return yielding(async () => {
      const given = knownOptions('broadcastValue', options, ROOT_OPTIONS);
      const root = rootOf(this, given);
      const [copy] = await this.#exchange(
        'broadcastValue',
        given,
        Kind.Broadcast,
        root,
        this.rank === root ? [value] : [],
      );
      return copy as Exclude<T, undefined>;
    });
  }

  /** Gives the root an array of all the ranks' values, and the other ranks `null`. */
  gatherValues<T>(value: T, options?: BroadcastOptions): Promise<T[] | null> {
    return yielding(async () => {
      const given = knownOptions('gatherValues', options, ROOT_OPTIONS);
      const root = rootOf(this, given);
      const all = await this.#exchange('gatherValues', given, Kind.Gather, root, [value]);
      return this.rank === root ? (all as T[]) : null;
    });
  }

  /** Gives each rank its element of the root's array. The other ranks' arguments are ignored. */
  scatterValues<T>(values: readonly T[] | null | undefined, options?: BroadcastOptions): Promise<T> {
    return yielding(async () => {
      const given = knownOptions('scatterValues', options, ROOT_OPTIONS);
      const root = rootOf(this, given);
      const sent = this.rank === root ? oneForEachRank(this.collectives, values) : [];
      return (await this.#exchange('scatterValues', given, Kind.Scatter, root, sent))[0] as T;
    });
  }

  /** Gives every rank an array of all the ranks' values. */
  allgatherValues<T>(value: T, options?: WaitOptions): Promise<T[]> {
    return yielding(async () => {
      const given = knownOptions('allgatherValues', options, WAIT_OPTIONS);
      return (await this.#exchange('allgatherValues', given, Kind.Allgather, 0, [value])) as T[];
    });
  }

  /** Sends each rank its element of the array, and gives an array of what each has sent to this one. */
  alltoallValues<T>(values: readonly T[], options?: WaitOptions): Promise<T[]> {
    return yielding(async () => {
      const given = knownOptions('alltoallValues', options, WAIT_OPTIONS);
      const sent = oneForEachRank(this.collectives, values);
      return (await this.#exchange('alltoallValues', given, Kind.Alltoall, 0, sent)) as T[];
    });
  }

  /** Combines all the ranks' values, and gives every rank the result. Bigints never overflow. */
  allreduceValue(value: number, options?: AllreduceValueOptions<number>): Promise<number>;
  allreduceValue(value: bigint, options?: AllreduceValueOptions<bigint>): Promise<bigint>;
  allreduceValue<T>(value: T, options: AllreduceValueOptions<T> & { op: (a: T, b: T) => T }): Promise<T>;
  allreduceValue<T>(value: T, options?: AllreduceValueOptions<T>): Promise<unknown> {
    try {
      const given = knownOptions('allreduceValue', options, OP_OPTIONS);
      if (!isArithmetic(value, given.op)) return this.#combineValues(value, given);
      const deadline = options === undefined ? undefined : Deadline.of('allreduceValue', given);
      const cell = spareNumbers.pop() ?? new Float64Array(1);
      cell[0] = value;
      const call = allreduceCall(this, cell, given);
      this.requireOpen();
      const meter = this.#count('allreduceValue', call);
      const request = this.collectives.tryStart(call, deadline !== undefined);
      if (request === undefined) return resolved(takeNumber(cell));
      return numberAfter(this.runtime.calls.promise(request, deadline, meter), cell);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /**
   * Runs `work` on each of rank 0's tasks, on whichever other rank is free, and gives rank 0 the results in their order. The
   * other ranks' `tasks` are ignored, and they get `null`. If no other rank is alive at the start, rank 0 does the work.
   */
  map<T, R>(
    tasks: Iterable<T> | null | undefined,
    work: (task: T, index: number) => R | PromiseLike<R>,
    options?: MapOptions,
  ): Promise<R[] | null> {
    return yielding(async () => {
      const given = knownOptions('map', options, ['retries', 'taskTimeoutMs', ...WAIT_OPTIONS]);
      const deadline = Deadline.of('map', given);
      const { calls, meters } = this.runtime;
      this.requireOpen();
      const request = startMap(this.runtime, this.collectives.group, tasks, work, given);
      meters.map.count(0);
      return await calls.promise<R[] | null>(request, deadline, meters.map);
    });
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

  /** Makes a communicator of the ranks that are on this rank's host, in their order. */
  splitByHost(options?: WaitOptions): Promise<Communicator> {
    return yielding(async () => {
      const given = knownOptions('splitByHost', options, WAIT_OPTIONS);
      return await this.split({ ...given, color: this.runtime.machineOf(this.runtime.engine.rank) });
    });
  }

  /** Makes a communicator of the same ranks in the same order, laid out as a grid whose last axis changes fastest. */
  cartesian(options: CartesianOptions): Promise<Grid> {
    return yielding(async () => {
      const given = knownOptions('cartesian', options, ['dims', 'periodic', ...WAIT_OPTIONS]);
      const shape = gridShapeOf(this.size, given);
      const deadline = Deadline.of('cartesian', given);
      const color = hashOf([...shape.dims, ...shape.periodic.map(Number)]);
      const made = (await this.#derive(
        this.collectives.split(color, 0, deadline !== undefined),
        deadline,
        'split',
      )) as CollectiveContext;
      if (made.size === this.size) return new Grid(made, this.windows, shape);
      made.close();
      const ours = `rank ${this.rank} has dims ${inspect(shape.dims)} and periodic ${inspect(shape.periodic)}`;
      let other = 0;
      while (made.group.isMember(this.collectives.group.worldRankOf(other))) other++;
      const message = `The ranks disagree on the grid: ${ours}, but rank ${other} does not. Give every rank the same.`;
      throw new RdmaError('ERR_MISMATCH', message);
    });
  }

  /**
   * Makes a communicator of the ranks that are alive, in their order. Every one of them calls it, and all get the same members,
   * even if more die meanwhile. If it is given up it goes on, and the next call gets its result.
   */
  shrink(options?: WaitOptions): Promise<Communicator> {
    return yielding(async () => {
      const deadline = deadlineOf('shrink', options);
      const { calls, meters } = this.runtime;
      this.requireOpen();
      meters.shrink.count(0);
      const made = await calls.promise<CollectiveContext>(startShrink(this.collectives), deadline, meters.shrink);
      return new Communicator(made, this.windows);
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
    const made = await this.#derive(steps, deadline, operation);
    return made && new Communicator(made, this.windows);
  }

  /** @internal */
  [inspect.custom](_depth: number, options: object): string {
    return `${this.constructor.name} ${inspect(this.summary(), { ...options, depth: 2 })}`;
  }

  /** @internal What `console.log` shows. */
  protected summary(): object {
    return { rank: this.rank, size: this.size };
  }

  #derive(
    steps: Steps<CollectiveContext | null>,
    deadline: Deadline | undefined,
    operation: 'split' | 'dup',
  ): Promise<CollectiveContext | null> {
    const meter = this.runtime.meters[operation];
    this.requireOpen();
    meter.count(0);
    const request = Sequence.start(this.runtime, 'to make a communicator', steps);
    return this.runtime.calls.promise(request, deadline, meter);
  }

  /** Gives the values that this rank receives. The rest of its arguments are those of a ValueExchange. */
  async #exchange(
    name: OperationName,
    given: WaitOptions,
    ...exchanged: [kind: ValueKind, root: number, values: unknown[], operator?: number]
  ): Promise<unknown[]> {
    const deadline = Deadline.of(name, given);
    const exchange = new ValueExchange(this.collectives, ...exchanged);
    const meter = this.runtime.meters[name];
    this.requireOpen();
    meter.count(exchange.bytes);
    const request = Sequence.start(this.runtime, 'to exchange values', exchange.run(deadline !== undefined));
    return decodeAll(await this.runtime.calls.promise<Uint8Array[]>(request, deadline, meter));
  }

  #combineValues<T>(value: T, given: AllreduceValueOptions<T>): Promise<unknown> {
    return yielding(async () => {
      const { op } = given;
      const [code, combine] = combinerOf(value, op);
      const all = await this.#exchange('allreduceValue', given, Kind.Allreduce, 0, [value], code);
      return combineAll(all, combine, typeof op !== 'function', this.runtime.engine.rank);
    });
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

/** A communicator whose ranks form a Cartesian grid. */
export class Grid extends Communicator {
  /** How many ranks lie along each axis. */
  readonly dims: readonly number[];
  /** This rank's place on each axis. */
  readonly coords: readonly number[];
  readonly #shape: GridShape;

  /** @internal */
  constructor(collectives: CollectiveContext, windows: Windows, shape: GridShape) {
    super(collectives, windows);
    this.dims = shape.dims;
    this.coords = Object.freeze(coordsOf(shape, this.rank));
    this.#shape = shape;
  }

  /** This rank's neighbours at a distance along an axis. The distance may be negative. */
  shift(axis: number, distance: number = 1): Shift {
    return shiftOf(this.#shape, this.rank, axis, distance);
  }

  /** @internal */
  protected override summary(): object {
    return { ...super.summary(), dims: this.dims, coords: this.coords };
  }
}
