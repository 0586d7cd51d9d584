import type { Readable, Writable } from 'node:stream';
import { MiB } from '../base/size.js';

const NEWLINE = 0x0a;
/** A longer line is passed on in pieces. */
const MAX_HELD = MiB;

/** Merges streams without mixing their lines. A slow reader holds the writers back. */
export class LineMerger {
  /** One write at a time, since standard output and standard error may be one pipe. */
  #turn: Promise<unknown> = Promise.resolve();
  /** For each target, the source whose last line has no end yet. */
  readonly #unfinished = new Map<Writable, object>();
  #writes = 0;

  get isWriting(): boolean {
    return this.#writes > 0;
  }

  /** Resolves once all of `source` is written. If the target fails, the source is closed, as a pipe would be. */
  async forward(source: Readable, target: Writable): Promise<void> {
    let held: Buffer[] = [];
    let heldBytes = 0;
    try {
      for await (const chunk of source as AsyncIterable<Buffer>) {
        const linesEnd = chunk.lastIndexOf(NEWLINE) + 1;
        const end = linesEnd === 0 && heldBytes + chunk.length > MAX_HELD ? chunk.length : linesEnd;
        if (end > 0) {
          if (!(await this.#write(source, target, Buffer.concat([...held, chunk.subarray(0, end)])))) return;
          held = [];
          heldBytes = 0;
        }
        held.push(chunk.subarray(end));
        heldBytes += chunk.length - end;
      }
    } catch {
      // A source that is cut off has ended too.
    }
    if (heldBytes > 0) await this.#write(source, target, Buffer.concat(held));
  }

  async say(target: Writable, line: string): Promise<void> {
    await this.#write(this, target, Buffer.from(`${line}\n`));
  }

  #write(source: object, target: Writable, bytes: Buffer): Promise<boolean> {
    this.#writes++;
    const written = this.#turn.then(() => {
      if ((this.#unfinished.get(target) ?? source) !== source) target.write('\n');
      if (bytes.at(-1) === NEWLINE) this.#unfinished.delete(target);
      else this.#unfinished.set(target, source);
      return new Promise<boolean>((resolve) => target.write(bytes, (error) => resolve(!error)));
    });
    this.#turn = written.then(() => this.#writes--);
    return written;
  }
}
