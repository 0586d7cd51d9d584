import { isAbsolute } from 'node:path';
import { integer, invalid, show } from '../base/arguments.js';
import { copyBytes } from '../base/copy.js';
import { hasCode, native, RdmaError } from '../base/errors.js';
import { Fifo } from '../base/fifo.js';
import { GiB, MiB, roundDown } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import type { Extent } from '../memory/extent.js';
import type { Heap } from '../memory/heap.js';
import type { Mapping } from '../memory/pool.js';
import { byteLengthOf, byteOffsetOf, detachedError, requireView } from '../memory/views.js';
import { MOST_IN_FLIGHT, type Offloader } from './offloader.js';

const LARGEST_BOUNCE = 4 * MiB;
const LONGEST_PATH = 4095;

type Transfer = 'read' | 'write';

/** Moves up to `bytes` at `address`, which is `done` bytes into the transfer, and says how many it moved. */
type Step = (address: number, bytes: number, done: number) => Promise<number>;

/** Files that the proxy has open. Only LWK addresses reach it, so all else is copied through the partition. */
export class Files {
  readonly #heap: Heap;
  readonly #offloader: Offloader;
  /** The calls at work on each descriptor. */
  readonly #open = new Map<number, Set<Promise<unknown>>>();
  /** How many copies are at work. The rest wait their turn. */
  #bounces = 0;
  readonly #waiting = new Fifo<() => void>();

  constructor(heap: Heap, offloader: Offloader) {
    this.#heap = heap;
    this.#offloader = offloader;
  }

  async open(path: string, flags: number, mode: number): Promise<number> {
    if (typeof path !== 'string' || path === '' || path.includes('\0')) throw invalid('path', 'a path', path);
    // The proxy's working directory is the one that we had at boot.
    const text = Buffer.from(`${isAbsolute(path) ? '' : `${native(() => process.cwd())}/`}${path}\0`);
    if (text.length > LONGEST_PATH + 1) throw invalid('path', `a path of at most ${LONGEST_PATH} bytes`, path);
    try {
      const [fd] = await this.#withBounce(PAGE, ({ address }) => {
        copyBytes(address, 0, text, 0, text.length);
        return this.#offloader.call(['open', address, 0, flags, mode]);
      });
      this.#open.set(fd, new Set());
      return fd;
    } catch (thrown) {
      if (!hasCode(thrown, 'ERR_SYSTEM')) throw thrown;
      throw new RdmaError(thrown.code, `${thrown.message}, for ${JSON.stringify(path)}`, thrown);
    }
  }

  transfer(call: Transfer, fd: number, target: ArrayBufferView | Mapping, position: number): Promise<number> {
    const calls = this.#callsOn(fd);
    const step: Step = async (address, bytes, done) =>
      (await this.#offloader.call([call, address, bytes, fd, position < 0 ? -1 : position + done]))[0];
    if (!ArrayBuffer.isView(target)) return track(calls, direct(call, ...this.#locate(target), step));
    const extent = requireView('buffer', target);
    if (extent?.owner !== this.#heap) {
      const copied = pinned(extent, () => this.#copied(call, target, step));
      return track(calls, copied);
    }
    return track(calls, direct(call, extent, extent.address + byteOffsetOf(target), byteLengthOf(target), step));
  }

  /** Waits for the calls at work on it, or its number could go to another file under them. */
  async close(fd: number): Promise<void> {
    const calls = this.#callsOn(fd);
    this.#open.delete(fd);
    await Promise.allSettled(calls);
    await this.#offloader.call(['close', 0, 0, fd]);
  }

  #callsOn(fd: number): Set<Promise<unknown>> {
    this.#offloader.requireAlive();
    const calls = this.#open.get(fd);
    if (calls === undefined) throw invalid('fd', "a descriptor from this LWK's open, not yet closed,", fd);
    return calls;
  }

  #locate(mapping: Mapping): [Extent, number, number] {
    if (typeof mapping !== 'object' || mapping === null) throw invalid('buffer', 'a typed array or a mapping', mapping);
    const address = integer('buffer.address', mapping.address, 0);
    const length = integer('buffer.length', mapping.length, 0);
    const extent = this.#heap.find(address);
    if (extent !== undefined && address >= extent.address && address + length <= extent.address + extent.length) {
      return [extent, address, length];
    }
    throw new RdmaError(
      'ERR_OUT_OF_RANGE',
      `${show({ address, length })} is not inside one live allocation of this LWK. Use it before it is unmapped.`,
    );
  }

  #copied(call: Transfer, view: ArrayBufferView, step: Step): Promise<number> {
    const bytes = byteLengthOf(view);
    return this.#withBounce(Math.min(bytes, LARGEST_BOUNCE), ({ address, bytes: room }) =>
      repeat(call, bytes, room, async (length, done) => {
        // Closing takes the bounce buffer's address away.
        this.#offloader.requireAlive();
        if (call === 'write' && !copyBytes(address, 0, view, done, length)) throw detachedError();
        const moved = await step(address, length, done);
        this.#heap.requireOpen();
        if (call === 'read' && !copyBytes(view, done, address, 0, moved)) throw detachedError();
        return moved;
      }),
    );
  }

  /** Runs `use` on an extent of `bytes`, or on a smaller one if that is all there is. */
  async #withBounce<T>(bytes: number, use: (extent: Extent) => Promise<T>): Promise<T> {
    let extent: Extent | undefined;
    try {
      for (extent = this.#tryBounce(bytes); extent === undefined; extent = this.#tryBounce(bytes)) {
        await new Promise<void>((resolve) => this.#waiting.push(resolve));
      }
      this.#bounces++;
      return await use(extent);
    } finally {
      this.#waiting.shift()?.();
      if (extent !== undefined) {
        this.#bounces--;
        this.#heap.free(extent);
      }
    }
  }

  /** Returns nothing only if another copy is at work, whose end will make room. */
  #tryBounce(bytes: number): Extent | undefined {
    this.#offloader.requireAlive();
    if (this.#bounces === MOST_IN_FLIGHT) return undefined;
    // Copies may wait on a pipe for ever, so together they leave half of the partition to the program.
    const share = roundDown(this.#heap.maxSize / (2 * MOST_IN_FLIGHT), PAGE);
    for (let size = Math.min(bytes, share); size > PAGE; size = Math.ceil(size / 2)) {
      const extent = this.#heap.tryAllocate(size, 'internal');
      if (extent !== undefined) return extent;
    }
    return this.#bounces > 0 ? this.#heap.tryAllocate(PAGE, 'internal') : this.#heap.allocate(PAGE, 'internal');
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
  mostAtOnce: number,
  move: (length: number, done: number) => Promise<number>,
): Promise<number> {
  let done = 0;
  while (done < bytes) {
    const length = Math.min(bytes - done, mostAtOnce);
    const moved = await move(length, done);
    done += moved;
    if (moved === 0 || (call === 'read' && moved < length)) break;
  }
  return done;
}

function direct(call: Transfer, extent: Extent, address: number, bytes: number, step: Step): Promise<number> {
  // Linux moves a little under 2 GiB in one call.
  return pinned(extent, () => repeat(call, bytes, GiB, (length, done) => step(address + done, length, done)));
}

/** Keeps pool memory from reuse, even if it is freed meanwhile. */
async function pinned(extent: Extent | undefined, work: () => Promise<number>): Promise<number> {
  extent?.pin();
  try {
    return await work();
  } finally {
    extent?.unpin();
  }
}
