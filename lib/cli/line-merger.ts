import { fstatSync } from 'node:fs';
import type { Readable, Writable } from 'node:stream';
import { MiB } from '../base/size.js';

const NEWLINE = 0x0a;
/** A line that is longer, or whose end takes longer to come, is passed on in pieces. */
const MAX_HELD = MiB;
const MAX_HELD_MS = 300;

/** Standard output and standard error may be one terminal, pipe or file. */
function fileOf(target: Writable): unknown {
  const { fd } = target as { fd?: number };
  if (fd === undefined) return target;
  const { dev, ino } = fstatSync(fd, { bigint: true });
  return `${dev} ${ino}`;
}

function withTags(bytes: Buffer, tag: string, continuesLine: boolean): Buffer {
  if (tag === '') return bytes;
  const text = bytes.toString('latin1').replace(/\n(?!$)/g, () => `\n${tag}`);
  return Buffer.from(continuesLine ? text : tag + text, 'latin1');
}

/** Where one stream's lines go. */
interface Route {
  readonly target: Writable;
  readonly file: unknown;
  /** Begins each line. */
  readonly tag: string;
}

/**
 * Merges streams without mixing their lines. If another stream writes while a line stands unfinished, that line is ended,
 * and its rest comes on a new one. A slow reader holds the writers back.
 */
export class LineMerger {
  /** One write at a time, since standard output and standard error may be one pipe. */
  #turn: Promise<unknown> = Promise.resolve();
  /** For each file, the route whose last line has no end yet. */
  readonly #unfinished = new Map<unknown, Route>();
  #writes = 0;

  get isWriting(): boolean {
    return this.#writes > 0;
  }

  /** Resolves once all of `source` is written. If the target fails, the source is closed, as a pipe would be. */
  async forward(source: Readable, target: Writable, tag: string = ''): Promise<void> {
    const route = { target, file: fileOf(target), tag };
    let held: Buffer[] = [];
    let heldBytes = 0;
    let timer: NodeJS.Timeout | undefined;
    let written = Promise.resolve(true);
    const writeHeld = (...more: Buffer[]): Promise<boolean> => {
      const bytes = Buffer.concat([...held, ...more]);
      clearTimeout(timer);
      [held, heldBytes, timer] = [[], 0, undefined];
      if (bytes.length > 0) written = this.#write(route, bytes);
      return written;
    };
    try {
      for await (const chunk of source as AsyncIterable<Buffer>) {
        const linesEnd = chunk.lastIndexOf(NEWLINE) + 1;
        const goesOn = this.#unfinished.get(route.file) === route || heldBytes + chunk.length > MAX_HELD;
        const end = linesEnd === 0 && goesOn ? chunk.length : linesEnd;
        if (end > 0 && !(await writeHeld(chunk.subarray(0, end)))) return;
        held.push(chunk.subarray(end));
        heldBytes += chunk.length - end;
        if (heldBytes > 0) timer ??= setTimeout(writeHeld, MAX_HELD_MS);
      }
    } catch {
      // A source that is cut off has ended too.
    }
    await writeHeld();
  }

  async say(target: Writable, line: string): Promise<void> {
    await this.#write({ target, file: fileOf(target), tag: '' }, Buffer.from(`${line}\n`));
  }

  #write(route: Route, bytes: Buffer): Promise<boolean> {
    const { target, file, tag } = route;
    this.#writes++;
    const written = this.#turn.then(() => {
      const unfinished = this.#unfinished.get(file);
      if (unfinished !== undefined && unfinished !== route) target.write('\n');
      if (bytes.at(-1) === NEWLINE) this.#unfinished.delete(file);
      else this.#unfinished.set(file, route);
      const tagged = withTags(bytes, tag, unfinished === route);
      return new Promise<boolean>((resolve) => target.write(tagged, (error) => resolve(!error)));
    });
    this.#turn = written.then(() => this.#writes--);
    return written;
  }
}
