import { closedError, type RdmaError } from '../../base/errors.js';
import type { Communicator } from '../communicator.js';
import type { Job } from '../job.js';
import type { Part } from './part.js';
import { PostOffice } from './post-office.js';

/** The open windows of one rank. It is made with the first. */
export class Windows {
  /** By our number for each. */
  readonly parts = new Map<number, Part>();
  readonly office: PostOffice;

  constructor({ engine, nic, pool }: Job) {
    this.office = new PostOffice(engine, this.parts, (error) => this.close(error));
    pool.heap.beforeClose.add(() => this.close(closedError('pool')));
    if (nic === undefined) return;
    // A neighbour can be on both links, and neither knows what the other has found.
    engine.onPeerFailure.add((peer, error) =>
      engine.defer(() => {
        for (const link of [nic, engine.linkTo(peer)]) link?.disconnect(peer, error);
      }),
    );
  }

  /** Closes those that were made from one communicator, or else all. */
  close(reason: RdmaError, parent?: Communicator): void {
    for (const part of this.parts.values()) if (parent === undefined || part.parent === parent) part.close(reason);
  }
}
