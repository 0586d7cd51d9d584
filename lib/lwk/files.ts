import { isAbsolute } from 'node:path';
import { integer, invalid, show } from '../base/arguments.js';
import { copyBytes } from '../base/copy.js';
import type { Deadline } from '../base/deadline.js';
import { hasCode, native, RdmaError, rejection } from '../base/errors.js';
import { GiB, MiB } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import type { Heap } from '../memory/heap.js';
import type { Mapping } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { byteLengthOf, detachedError } from '../memory/views.js';
import { Bounces } from './bounces.js';
import type { Offloader } from './offloader.js';
import { Recall } from './recall.js';

const MAX_BOUNCE = 4 * MiB;
const MAX_PATH = 4095;
const MAX_LISTED = 8;

type Transfer = 'read' | 'write';

/** Moves up to `bytes` at `address`, which is `done` bytes into the transfer, and says how many it moved. */
type Step = (address: number, bytes: number, done: number) => Promise<number>;

/**
 * Files that the proxy has open. Only LWK addresses reach it, so all else is copied through the partition. So is the
 * buffer of a call that may be given up: the proxy cannot be called back, and must then be at work on the copy alone.
 */
export class Files {
  readonly #heap: Heap;
  readonly #offloader: Offloader;
  readonly #bounces: Bounces;
  /** The calls at work on each descriptor, also those that were given up. */
  readonly #open = new Map<number, Set<Promise<unknown>>>();
  /** Describes each call whose caller still waits. */
  readonly #awaited = new Set<() => string>();

  constructor(heap: Heap, offloader: Offloader) {
    this.#heap = heap;
    this.#offloader = offloader;
    this.#bounces = new Bounces(heap, offloader);
  }

  async open(path: string, flags: number, mode: number, deadline: Deadline | undefined): Promise<number> {
    if (typeof path !== 'string' || path === '' || path.includes('\0')) throw invalid('path', 'a path', path);
    // The proxy's working directory is the one that we had at boot.
    const text = Buffer.from(`${isAbsolute(path) ? '' : `${native(() => process.cwd())}/`}${path}\0`);
    if (text.length > MAX_PATH + 1) throw invalid('path', `a path of at most ${MAX_PATH} bytes`, path);
    let opening: Promise<number> | undefined;
    const work = async (recall: Recall | undefined): Promise<number> => {
      const [fd] = await this.#bounces.lend(PAGE, recall, ({ address }) => {
        copyBytes(address, 0, text, 0, text.length);
        return this.#offloader.call(['open', address, 0, flags, mode], recall);
      });
      return fd;
    };
    try {
      const fd = await this.#attend(
        () => `open of ${JSON.stringify(path)}`,
        deadline,
        (recall) => {
          opening = work(recall);
          return opening;
        },
      );
      this.#open.set(fd, new Set());
      return fd;
    } catch (thrown) {
      // One that was given up may still succeed, and nobody would know its descriptor.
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
    const work = (recall: Recall | undefined): Promise<number> => {
      const step: Step = async (address, bytes, done) =>
        (await this.#offloader.call([call, address, bytes, fd, position < 0 ? -1 : position + done], recall))[0];
      const inPlace = span.extent?.owner === this.#heap && recall === undefined;
      return track(calls, inPlace ? direct(call, span, step) : this.#copied(call, span, step, recall));
    };
    span.pin();
    try {
      return await this.#attend(() => `${call} of ${span.bytes} bytes on descriptor ${fd}`, deadline, work);
    } finally {
      span.unpin();
    }
  }

  /** Waits for the calls at work on it, or its number could go to another file under them. It is never withdrawn. */
  async close(fd: number, deadline: Deadline | undefined): Promise<void> {
    const calls = this.#callsOn(fd);
    this.#open.delete(fd);
    const work = async (recall: Recall | undefined): Promise<void> => {
      if (recall !== undefined) recall.reachedProxy = true;
      await Promise.allSettled(calls);
      await this.#offloader.call(['close', 0, 0, fd]);
    };
    await this.#attend(() => `close of descriptor ${fd}`, deadline, work);
  }

  /** Waits for `work` for as long as the caller will. */
  #attend<T>(
    describe: () => string,
    deadline: Deadline | undefined,
    work: (recall: Recall | undefined) => Promise<T>,
  ): Promise<T> {
    return new Promise((resolve) => {
      const recall = deadline && new Recall();
      const working = work(recall);
      this.#awaited.add(describe);
      this.#offloader.setAwaited(true);
      const leave = (): void => {
        stopWatching?.();
        this.#awaited.delete(describe);
        this.#offloader.setAwaited(this.#awaited.size > 0);
      };
      const fail = (thrown: unknown): void => {
        // After a cancellation the work may fail too, and nothing would handle a second rejection.
        if (this.#awaited.has(describe)) resolve(rejection(thrown));
        leave();
      };
      const cancel = (error: RdmaError): void => {
        recall?.cancel(error);
        fail(error);
      };
      const stopWatching = deadline?.watch(() => this.#listPending(recall?.reachedProxy === true), cancel);
      working.then((result) => {
        leave();
        resolve(result);
      }, fail);
    });
  }

  #listPending(goesOn: boolean): string {
    const items: string[] = [];
    for (const describe of this.#awaited) if (items.push(describe()) === MAX_LISTED) break;
    if (this.#awaited.size > items.length) items.push(`${this.#awaited.size - items.length} more`);
    const fate = goesOn
      ? 'It cannot be recalled, and may still take effect on the file.'
      : 'It had not reached the proxy, and has no effect.';
    return `Pending on the LWK: ${items.join(', ')}. ${fate}`;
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

  #copied(call: Transfer, { base, offset, bytes }: Span, step: Step, recall: Recall | undefined): Promise<number> {
    return this.#bounces.lend(Math.min(bytes, MAX_BOUNCE), recall, ({ address, bytes: room }) =>
      repeat(call, bytes, room, async (length, done) => {
        // Closing takes the bounce buffer's address away.
        this.#offloader.requireAlive();
        recall?.requireWanted();
        if (call === 'write' && !copyBytes(address, 0, base, offset + done, length)) throw detachedError();
        const moved = await step(address, length, done);
        this.#heap.requireOpen();
        recall?.requireWanted();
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

function direct(call: Transfer, span: Span, step: Step): Promise<number> {
  const address = span.address();
  // Linux moves a little under 2 GiB in one call.
  return repeat(call, span.bytes, GiB, (length, done) => step(address + done, length, done));
}
