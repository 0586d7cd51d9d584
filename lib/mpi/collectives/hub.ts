import type { Job } from '../job.js';
import { type Notice, NoticeListener } from './notices.js';
import { ScratchLender } from './scratch.js';

type Handler = (notice: Notice, from: number) => void;

const hubs = new WeakMap<Job, Hub>();

/** What the collectives of all one rank's communicators share. It takes each notice to its communicator. */
export class Hub {
  readonly lender: ScratchLender;
  readonly #handlers = new Map<number, Handler>();
  /** Notices for communicators that other ranks have finished making, and we have not. */
  readonly #early = new Map<number, Parameters<Handler>[]>();

  private constructor(job: Job) {
    this.lender = new ScratchLender(job);
    const route: Handler = (notice, from) => {
      this.#handlers.get(notice.context)?.(notice, from);
      this.#early.get(notice.context)?.push([notice, from]);
    };
    job.engine.receive(new NoticeListener(job.engine, route, () => this.lender.release()));
  }

  static of(job: Job): Hub {
    const hub = hubs.get(job) ?? new Hub(job);
    hubs.set(job, hub);
    return hub;
  }

  /** Keeps a context's notices until `connect` or `disconnect`. */
  expect(context: number): void {
    this.#early.set(context, []);
  }

  connect(context: number, handler: Handler): void {
    this.#handlers.set(context, handler);
    for (const [notice, from] of this.#early.get(context) ?? []) handler(notice, from);
    this.#early.delete(context);
  }

  disconnect(context: number): void {
    this.#handlers.delete(context);
    this.#early.delete(context);
  }
}
