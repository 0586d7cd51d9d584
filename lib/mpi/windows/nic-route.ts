import { KiB, MiB } from '../../base/size.js';
import { COMPARE_SWAP, FETCH_ADD, RDMA_READ, RDMA_WRITE } from '../../verbs/work-requests.js';
import type { Engine } from '../engine.js';
import { cutOffError } from '../errors.js';
import type { Done } from '../link.js';
import type { VerbsLink } from '../verbs-link/index.js';
import { awaitPeer } from './awaiting.js';
import type { Kind, Recall, Route, Step } from './route.js';

const OPCODES: Record<Kind, number> = {
  put: RDMA_WRITE,
  get: RDMA_READ,
  fetchAdd: FETCH_ADD,
  compareSwap: COMPARE_SWAP,
};

/** How long a step that has timed out may still take, before its connection is ended to stop it. */
const GRACE_MS = 1000;

/** By RDMA, with the window's own key. */
export class NicRoute implements Route {
  /** The steps that the link has. */
  inFlight = 0;

  constructor(
    readonly engine: Engine,
    readonly link: VerbsLink,
    readonly peer: number,
    readonly rkey: number,
    readonly address: number,
  ) {}

  stepBytes(patient: boolean): number {
    return patient ? 256 * KiB : 4 * MiB;
  }

  start({ kind, offset, span, operand, desired }: Step, done: Done): Recall {
    const { link, peer, rkey } = this;
    const endWait = awaitPeer(this.engine, peer, span.bytes, kind === 'put');
    let grace: NodeJS.Timeout | undefined;
    let ended = false;
    this.inFlight++;
    link.reach(peer, {
      opcode: OPCODES[kind],
      span,
      rkey,
      remoteAddress: this.address + offset,
      operand,
      desired,
      done: (error) => {
        ended = true;
        this.inFlight--;
        clearTimeout(grace);
        endWait();
        done(error);
      },
    });
    return (reason) => {
      if (reason.code !== 'ERR_TIMEOUT') return false;
      grace ??= setTimeout(() => {
        // If it was this process that stood still, the completion is already here.
        link.settle();
        if (!ended) link.disconnect(peer, cutOffError(peer, reason));
      }, GRACE_MS);
      return false;
    };
  }
}
