import { constants } from 'node:fs';
import { isAbsolute } from 'node:path';
import { integer, invalid, oneOf, show } from '../base/arguments.js';
import { copyBytes } from '../base/copy.js';
import type { Deadline } from '../base/deadline.js';
import { hasCode, native, RdmaError, rejection } from '../base/errors.js';
import { List, type ListNode } from '../base/list.js';
import { GiB, MiB, roundDown } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import type { Extent } from '../memory/extent.js';
import type { Heap } from '../memory/heap.js';
import type { Mapping } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { byteLengthOf, detachedError } from '../memory/views.js';
import { Cancellation, MAX_IN_FLIGHT, type Offloader } from './offloader.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_TRUNC, O_APPEND, O_EXCL } = constants;

const FLAGS = {
  r: O_RDONLY,
  'r+': O_RDWR,
  w: O_WRONLY | O_CREAT | O_TRUNC,
  wx: O_WRONLY | O_CREAT | O_TRUNC | O_EXCL,
  'w+': O_RDWR | O_CREAT | O_TRUNC,
  'wx+': O_RDWR | O_CREAT | O_TRUNC | O_EXCL,
  a: O_WRONLY | O_CREAT | O_APPEND,
  ax: O_WRONLY | O_CREAT | O_APPEND | O_EXCL,
  'a+': O_RDWR | O_CREAT | O_APPEND,
  'ax+': O_RDWR | O_CREAT | O_APPEND | O_EXCL,
} satisfies Record<Exclude<OpenFlags, number>, number>;

/** As in `fs.open`: a string, or bits of `fs.constants`. */
export type OpenFlags = 'r' | 'r+' | 'w' | 'wx' | 'w+' | 'wx+' | 'a' | 'ax' | 'a+' | 'ax+' | number;

export function parseOpenFlags(flags: unknown): number {
  if (typeof flags === 'number') return integer('flags', flags, 0, 2 ** 31 - 1);
  return FLAGS[oneOf('flags', flags, Object.keys(FLAGS) as (keyof typeof FLAGS)[])];
}

const MAX_BOUNCE = 4 * MiB;
const MAX_PATH = 4095;
const MAX_LISTED = 8;

type Transfer = 'read' | 'write';

/** Moves up to `bytes` at `address`, which is `done` bytes into the transfer, and says how many it moved. */
type Step = (address: number, bytes: number, done: number) => Promise<number>;

/**
 * Files that the proxy has open. Only LWK addresses reach it, so all else is copied through the partition. So is the
 * buffer of a call that may be cancelled: the proxy cannot be stopped, so it must touch only the bounce buffer.
 */
export class Files {
  readonly #heap: Heap;
  readonly #offloader: Offloader;
  readonly #bounceBuffers: BounceBuffers;
  /** The calls in progress on each descriptor, including cancelled ones. */
  readonly #open = new Map<number, Set<Promise<unknown>>>();
  /** Describes each call whose caller still waits. */
  readonly #awaited = new Set<() => string>();

  constructor(heap: Heap, offloader: Offloader) {
    this.#heap = heap;
    this.#offloader = offloader;
    this.#bounceBuffers = new BounceBuffers(heap, offloader);
  }

  async open(path: string, flags: number, mode: number, deadline: Deadline | undefined): Promise<number> {
    if (typeof path !== 'string' || path === '' || path.includes('\0')) throw invalid('path', 'a path', path);
    // The proxy's working directory is the one that we had at boot.
    const text = Buffer.from(`${isAbsolute(path) ? '' : `${native(() => process.cwd())}/`}${path}\0`);
    if (text.length > MAX_PATH + 1) throw invalid('path', `a path of at most ${MAX_PATH} bytes`, path);
    let opening: Promise<number> | undefined;
    const work = async (cancellation: Cancellation | undefined): Promise<number> => {
      const [fd] = await this.#bounceBuffers.withBuffer(PAGE, cancellation, ({ address }) => {
        copyBytes(address, 0, text, 0, text.length);
        return this.#offloader.call(['open', address, 0, flags, mode], cancellation);
      });
      return fd;
    };
    try {
      const fd = await this.#awaitCall(
        () => `open of ${JSON.stringify(path)}`,
        deadline,
        (cancellation) => {
          opening = work(cancellation);
          return opening;
        },
      );
      this.#open.set(fd, new Set());
      return fd;
    } catch (thrown) {
      // A cancelled open may still succeed, and nobody would know its descriptor.
      opening?.then((fd) => this.#offloader.call(['close', 0, 0, fd])).catch(() => {});
      if (!hasCode(thrown, 'ERR_SYSTEM')) throw thrown;
      throw new RdmaError(thrown.code, `${thrown.message}, for ${JSON.stringify(path)}`, thrown);
    }
  }

  async transfer(
    call: Transfer,
    fd: number,
    target: ArrayBufferView | Mapping,
    position: number,
    deadline: Deadline | undefined,
  ): Promise<number> {
    const calls = this.#callsOn(fd);
    const span = ArrayBuffer.isView(target) ? this.#spanOfView(target) : this.#spanOfMapping(target);
    const work = (cancellation: Cancellation | undefined): Promise<number> => {
      const step: Step = async (address, bytes, done) =>
        (await this.#offloader.call([call, address, bytes, fd, position < 0 ? -1 : position + done], cancellation))[0];
      const inPlace = span.extent?.owner === this.#heap && cancellation === undefined;
      return track(calls, inPlace ? direct(call, span, step) : this.#copied(call, span, step, cancellation));
    };
    span.pin();
    try {
      return await this.#awaitCall(() => `${call} of ${span.bytes} bytes on descriptor ${fd}`, deadline, work);
    } finally {
      span.unpin();
    }
  }

  /** Waits for the descriptor's calls, or they could reach a file that reuses its number. It is never withdrawn. */
  async close(fd: number, deadline: Deadline | undefined): Promise<void> {
    const calls = this.#callsOn(fd);
    this.#open.delete(fd);
    const work = async (cancellation: Cancellation | undefined): Promise<void> => {
      if (cancellation !== undefined) cancellation.reachedProxy = true;
      await Promise.allSettled(calls);
      await this.#offloader.call(['close', 0, 0, fd]);
    };
    await this.#awaitCall(() => `close of descriptor ${fd}`, deadline, work);
  }

  /** Settles as `work` does, unless the deadline cancels it first. */
  #awaitCall<T>(
    describe: () => string,
    deadline: Deadline | undefined,
    work: (cancellation: Cancellation | undefined) => Promise<T>,
  ): Promise<T> {
    return new Promise((resolve) => {
      const cancellation = deadline && new Cancellation();
      const working = work(cancellation);
      this.#awaited.add(describe);
      this.#offloader.setAwaited(true);
      const finish = (): void => {
        stopWatching?.();
        this.#awaited.delete(describe);
        this.#offloader.setAwaited(this.#awaited.size > 0);
      };
      const fail = (thrown: unknown): void => {
        // After a cancellation the work may fail too, and nothing would handle a second rejection.
        if (this.#awaited.has(describe)) resolve(rejection(thrown));
        finish();
      };
      const cancel = (error: RdmaError): void => {
        cancellation?.cancel(error);
        fail(error);
      };
      const stopWatching = deadline?.watch(() => this.#listPending(cancellation?.reachedProxy === true), cancel);
      working.then((result) => {
        finish();
        resolve(result);
      }, fail);
    });
  }

  #listPending(goesOn: boolean): string {
    const items: string[] = [];
    for (const describe of this.#awaited) if (items.push(describe()) === MAX_LISTED) break;
    if (this.#awaited.size > items.length) items.push(`${this.#awaited.size - items.length} more`);
    const effect = goesOn
      ? 'It cannot be recalled, and may still take effect on the file.'
      : 'It had not reached the proxy, and has no effect.';
    return `Pending on the LWK: ${items.join(', ')}. ${effect}`;
  }

  #callsOn(fd: number): Set<Promise<unknown>> {
    this.#offloader.requireAlive();
    const calls = this.#open.get(fd);
    if (calls === undefined) throw invalid('fd', "a descriptor from this LWK's open, not yet closed,", fd);
    return calls;
  }

  #spanOfView(view: ArrayBufferView): Span {
    const span = Span.of('buffer', view);
    // Another pool may close during the call, and only the view then holds its memory.
    return span.extent?.owner === this.#heap ? span : new Span(view, 0, byteLengthOf(view), span.extent);
  }

  #spanOfMapping(mapping: Mapping): Span {
    if (typeof mapping !== 'object' || mapping === null) throw invalid('buffer', 'a typed array or a mapping', mapping);
    const address = integer('buffer.address', mapping.address, 0);
    const length = integer('buffer.length', mapping.length, 0);
    const extent = this.#heap.find(address);
    if (extent !== undefined && address >= extent.address && address + length <= extent.address + extent.length) {
      return new Span(address, 0, length, extent);
    }
    throw new RdmaError(
      'ERR_OUT_OF_RANGE',
      `${show({ address, length })} is not inside one live allocation of this LWK. Use it before it is unmapped.`,
    );
  }

  #copied(
    call: Transfer,
    { base, offset, bytes }: Span,
    step: Step,
    cancellation: Cancellation | undefined,
  ): Promise<number> {
    return this.#bounceBuffers.withBuffer(Math.min(bytes, MAX_BOUNCE), cancellation, ({ address, bytes: room }) =>
      repeat(call, bytes, room, async (length, done) => {
        // Closing takes the bounce buffer's address away.
        this.#offloader.requireAlive();
        cancellation?.throwIfCancelled();
        if (call === 'write' && !copyBytes(address, 0, base, offset + done, length)) throw detachedError();
        const moved = await step(address, length, done);
        this.#heap.requireOpen();
        cancellation?.throwIfCancelled();
        if (call === 'read' && !copyBytes(base, offset + done, address, 0, moved)) throw detachedError();
        return moved;
      }),
    );
  }
}

function track<T>(all: Set<Promise<unknown>>, promise: Promise<T>): Promise<T> {
  const tracked = promise.finally(() => all.delete(tracked));
  all.add(tracked);
  return tracked;
}

/** A write goes on until all is written, and a read until one comes up short. */
async function repeat(
  call: Transfer,
  bytes: number,
  maxStep: number,
  move: (length: number, done: number) => Promise<number>,
): Promise<number> {
  let done = 0;
  while (done < bytes) {
    const length = Math.min(bytes - done, maxStep);
    const moved = await move(length, done);
    done += moved;
    if (moved === 0 || (call === 'read' && moved < length)) break;
  }
  return done;
}

function direct(call: Transfer, span: Span, step: Step): Promise<number> {
  const address = span.address();
  // Linux moves a little under 2 GiB in one call.
  return repeat(call, span.bytes, GiB, (length, done) => step(address + done, length, done));
}

interface Waiter extends ListNode<Waiter> {
  resume(): void;
}

/** The extents of the partition through which file calls copy other memory. */
class BounceBuffers {
  readonly #heap: Heap;
  readonly #offloader: Offloader;
  /** How many buffers are in use. */
  #inUse = 0;
  readonly #waiting = new List<Waiter>();

  constructor(heap: Heap, offloader: Offloader) {
    this.#heap = heap;
    this.#offloader = offloader;
  }

  /** Runs `use` on an extent of `bytes`, or on a smaller one if that is all there is. */
  async withBuffer<T>(
    bytes: number,
    cancellation: Cancellation | undefined,
    use: (extent: Extent) => Promise<T>,
  ): Promise<T> {
    let extent: Extent | undefined;
    try {
      for (extent = this.#tryAllocate(bytes); extent === undefined; extent = this.#tryAllocate(bytes)) {
        await this.#waitForRoom(cancellation);
        cancellation?.throwIfCancelled();
      }
      this.#inUse++;
      return await use(extent);
    } finally {
      this.#waiting.shift()?.resume();
      if (extent !== undefined) {
        this.#inUse--;
        this.#heap.free(extent);
      }
    }
  }

  #waitForRoom(cancellation: Cancellation | undefined): Promise<void> {
    return new Promise((resume, reject) => {
      const waiter: Waiter = { resume, prev: undefined, next: undefined };
      this.#waiting.push(waiter);
      if (cancellation === undefined) return;
      cancellation.withdraw = (error) => {
        if (this.#waiting.remove(waiter)) reject(error);
      };
    });
  }

  /** Returns nothing only if another buffer is in use, whose release will make room. */
  #tryAllocate(bytes: number): Extent | undefined {
    this.#offloader.requireAlive();
    if (this.#inUse === MAX_IN_FLIGHT) return undefined;
    // Copies may wait on a pipe for ever, so together they finish half of the partition to the program.
    const share = roundDown(this.#heap.maxSize / (2 * MAX_IN_FLIGHT), PAGE);
    for (let size = Math.min(bytes, share); size > PAGE; size = Math.ceil(size / 2)) {
      const extent = this.#heap.tryAllocate(size, 'internal');
      if (extent !== undefined) return extent;
    }
    return this.#inUse > 0 ? this.#heap.tryAllocate(PAGE, 'internal') : this.#heap.allocate(PAGE, 'internal');
  }
}
