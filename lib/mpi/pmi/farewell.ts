import { isMainThread } from 'node:worker_threads';

interface Words {
  /** With `atExit` it must wait until Node has printed an uncaught error, which is after the `exit` handlers. */
  abort(status: number, message: string, atExit: boolean): void;
  /** Tells the launcher at exit that this rank ends on purpose. */
  leave(): void;
}

/** Speaks for a rank that exits without closing. Slurm would leave the others waiting, and the rest would kill them. */
export class Farewell {
  readonly #rank: number;
  readonly #words: Words;
  #exiting = false;

  constructor(rank: number, words: Words) {
    this.#rank = rank;
    this.#words = words;
    if (isMainThread) process.prependOnceListener('exit', this.#onExit);
  }

  abort(status: number, message: string): void {
    this.#try(() => this.#words.abort(status, message, this.#exiting));
  }

  cancel(): void {
    process.off('exit', this.#onExit);
  }

  readonly #onExit = (status: number): void => {
    this.#exiting = true;
    if (status === 0) this.#try(() => this.#words.leave());
    else this.abort(status & 255, `rank ${this.#rank} ended with status ${status}`);
  };

  #try(speak: () => void): void {
    try {
      speak();
    } catch {
      // The launcher has gone, and the job with it.
    }
  }
}
