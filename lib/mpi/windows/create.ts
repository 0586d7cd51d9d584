// How the ranks make a window together, and the windows that one rank has open.
//
// The ranks duplicate the communicator, gather the descriptors of their arrays, pick a route to each, connect the NIC's
// routes, and agree on whether all of that has worked. Only the first step has a place among the parent's collectives.
import { closedError, RdmaError, toRdmaError } from '../../base/errors.js';
import { allgatherCall, allreduceCall } from '../collectives/arguments.js';
import type { CollectiveContext } from '../collectives/context.js';
import type { Request } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';
import { Sequence, type Steps } from '../core/sequence.js';
import { exportsAnything, type Rma } from '../transport/transport.js';
import { DESCRIPTOR_LENGTH, type Descriptor, Exposure, encodeDescriptor, parseDescriptor } from './exposure.js';
import { RmaHandler } from './packets.js';
import { MappedRoute, NicRoute, type Route } from './routes.js';
import { type Target, WindowState } from './state.js';
import { Window } from './window.js';

/** A rank connects to the ranks at so many distances at a time, on both sides. */
const DISTANCES_PER_BATCH = 8;

/**
 * All ranks, in the order in which one connects to them. Two ranks have each other in the same batch, so a rank gets about
 * as many requests at a time as it sends, where all at once would overflow its UD QP.
 */
export function* connectionBatches(rank: number, size: number): Generator<number[]> {
  for (let first = 0; 2 * first <= size; first += DISTANCES_PER_BATCH) {
    const distances = Array.from({ length: DISTANCES_PER_BATCH }, (_, i) => first + i).filter(
      (each) => 2 * each <= size,
    );
    yield [...new Set(distances.flatMap((distance) => [(rank + distance) % size, (rank + size - distance) % size]))];
  }
}

export class Windows {
  readonly #runtime: Runtime;
  /** By our number for each. */
  readonly #open = new Map<number, WindowState>();
  readonly #handler: RmaHandler;

  constructor(runtime: Runtime) {
    const { engine, pool } = runtime;
    this.#runtime = runtime;
    this.#handler = new RmaHandler(engine, this.#open);
    const beforePoolCloses = (): void => this.closeAll(closedError('pool'));
    pool.heap.beforeClose.add(beforePoolCloses);
    engine.onEnd.add((error) => {
      pool.heap.beforeClose.delete(beforePoolCloses);
      this.closeAll(error);
    });
  }

  closeAll(reason: RdmaError): void {
    for (const state of this.#open.values()) state.close(reason);
  }

  /** The request's result is the Window. */
  create(parent: CollectiveContext, array: ArrayBufferView, hasDeadline: boolean): Request {
    const runtime = this.#runtime;
    const members = Array.from({ length: parent.size }, (_, rank) => parent.group.worldRankOf(rank));
    const localPeers = members.filter((peer) => runtime.isLocalPeer(peer));
    const rma = localPeers.length < parent.size - 1 && members.every(runtime.hasVerbs) ? runtime.rma : undefined;
    const exposure = new Exposure(runtime, array, localPeers, rma !== undefined);
    return Sequence.start(runtime, 'to make a window', this.#create(parent, array, exposure, rma, hasDeadline), true);
  }

  /** `rma` is there if any rank of the window is remote, and all have a NIC. */
  *#create(
    parent: CollectiveContext,
    array: ArrayBufferView,
    exposure: Exposure,
    rma: Rma | undefined,
    hasDeadline: boolean,
  ): Steps<Window> {
    let state: WindowState | undefined;
    try {
      state = this.#add(parent, yield* parent.dup(hasDeadline), exposure);
      let failure: RdmaError | undefined;
      try {
        yield* this.#findTargets(state, rma, hasDeadline);
      } catch (thrown) {
        failure = toRdmaError(thrown);
      }
      yield* agree(state.collectives, failure, hasDeadline);
      if (parent.messages.closure !== undefined) throw parent.messages.closure;
      this.#runtime.pool.heap.requireOpen();
      return new Window(state, array);
    } catch (thrown) {
      (state ?? exposure).close();
      throw thrown;
    }
  }

  #add(parent: CollectiveContext, own: CollectiveContext, exposure: Exposure): WindowState {
    const state = new WindowState(own, exposure, this.#handler);
    const close = (reason: RdmaError): void => state.close(reason);
    own.context.isInternal = true;
    this.#open.set(state.numberAt(own.rank), state);
    parent.onClose.add(close);
    own.onClose.add((reason) => {
      this.#open.delete(state.numberAt(own.rank));
      parent.onClose.delete(close);
      close(reason);
    });
    return state;
  }

  *#findTargets(state: WindowState, rma: Rma | undefined, hasDeadline: boolean): Steps<void> {
    const { collectives, group, exposure } = state;
    const into = new Float64Array(DESCRIPTOR_LENGTH * group.size);
    yield collectives.start(allgatherCall(collectives, encodeDescriptor(exposure.descriptor), { into }), hasDeadline);
    if (exposure.failure !== undefined) throw exposure.failure;
    state.targets = Array.from({ length: group.size }, (_, rank) => {
      const numbers = into.subarray(DESCRIPTOR_LENGTH * rank, DESCRIPTOR_LENGTH * (rank + 1));
      return this.#targetOf(state, rma, rank, parseDescriptor(numbers, group.worldRankOf(rank)));
    });
    for (const batch of connectionBatches(group.rank, group.size)) {
      const connecting = batch.flatMap((rank) => {
        const { descriptor, atomics } = state.targets[rank];
        return descriptor.bytes > 0 && atomics instanceof NicRoute ? atomics.connect() : [];
      });
      for (const connection of connecting) yield connection;
    }
  }

  #targetOf(state: WindowState, rma: Rma | undefined, rank: number, descriptor: Descriptor): Target {
    const { engine, mapping } = this.#runtime;
    const { ipcHandle, bytes, rkey, address } = descriptor;
    const peer = state.group.worldRankOf(rank);
    let mapped: Route | undefined;
    if (peer === engine.rank) mapped = new MappedRoute((step) => state.exposure.perform(step));
    else if (mapping !== undefined && this.#runtime.isLocalPeer(peer) && exportsAnything(ipcHandle)) {
      mapped = MappedRoute.through(engine, mapping.attach(peer, ipcHandle, bytes));
    }
    const byCpu = mapped ?? this.#handler.routeTo(peer, state.numberAt(rank));
    // The CPU's atomics and the NIC's are not atomic against each other, so all ranks must use the same.
    const atomics = rma === undefined ? byCpu : new NicRoute(engine, rma, peer, rkey, address);
    return { descriptor, copies: mapped ?? atomics, atomics, accumulates: byCpu };
  }
}

/** Ends on every rank in the same way, whichever of them has failed. */
function* agree(collectives: CollectiveContext, failure: RdmaError | undefined, hasDeadline: boolean): Steps<void> {
  const failedRank = Int32Array.of(failure === undefined ? -1 : collectives.runtime.engine.rank);
  try {
    yield collectives.start(allreduceCall(collectives, failedRank, { op: 'max' }), hasDeadline);
  } catch (thrown) {
    throw failure ?? thrown;
  }
  if (failure !== undefined) throw failure;
  const [rank] = failedRank;
  if (rank < 0) return;
  throw new RdmaError('ERR_ABORTED', `Rank ${rank} could not make its part of the window. Its error says why.`, {
    rank,
  });
}
