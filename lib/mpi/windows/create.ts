// How the ranks make a window together.

import { deadlineOf, type WaitOptions } from '../../base/deadline.js';
import { RdmaError, toRdmaError } from '../../base/errors.js';
import type { Communicator } from '../communicator.js';
import type { Job } from '../job.js';
import { opensAnything } from '../shm-link/openings.js';
import type { VerbsLink } from '../verbs-link/index.js';
import { awaitPeer, Errand } from './awaiting.js';
import { CARD_LENGTH, type Card, encodeCard, parseCard } from './card.js';
import { Exposure } from './exposure.js';
import { MappedRoute } from './mapped-route.js';
import { NicRoute } from './nic-route.js';
import { Part, type Target } from './part.js';
import type { Route } from './route.js';
import { Window } from './window.js';
import { Windows } from './windows.js';

function isNeighbour({ locality, engine }: Job, peer: number): boolean {
  return peer !== engine.rank && locality !== undefined && locality.hostOf(peer) === locality.hostOf(engine.rank);
}

/** `nic` is there if any rank of the window is remote. */
function targetOf(part: Part, nic: VerbsLink | undefined, rank: number, card: Card): Target {
  const { job } = part.communicator;
  const peer = part.group.worldRankOf(rank);
  const openings = job.locality?.openings;
  let mapped: Route | undefined;
  if (rank === part.group.rank) mapped = new MappedRoute((step) => part.exposure.perform(step));
  else if (openings !== undefined && isNeighbour(job, peer) && opensAnything(card.pass)) {
    mapped = MappedRoute.through(openings.visit(peer, card.pass, [card.bytes]));
  }
  // The CPU's atomics and the NIC's are not atomic against each other, so all ranks must use the same.
  const atomics =
    nic === undefined
      ? (mapped ?? part.windows.office.routeTo(peer, part.numberAt(rank)))
      : new NicRoute(job.engine, nic, peer, card.rkey, card.address);
  return { card, copies: mapped ?? atomics, atomics };
}

/** A handshake needs the event loops of both ranks, and an access must not need its target's. */
function connect({ engine, link, peer }: NicRoute): Promise<void> {
  return new Promise((resolve, reject) => {
    const endWait = awaitPeer(engine, peer, 0, true);
    link.connect(peer, (error) => {
      endWait();
      if (error === undefined) resolve();
      else reject(error);
    });
  });
}

async function findTargets(part: Part, nic: VerbsLink | undefined, errand: Errand): Promise<void> {
  const { communicator, group, exposure } = part;
  const into = new Float64Array(CARD_LENGTH * group.size);
  await errand.collective((options) => communicator.allgather(encodeCard(exposure.card), { into, ...options }));
  if (exposure.failure !== undefined) throw exposure.failure;
  part.targets = Array.from({ length: group.size }, (_, rank) => {
    const card = parseCard(into.subarray(CARD_LENGTH * rank, CARD_LENGTH * (rank + 1)), group.worldRankOf(rank));
    return targetOf(part, nic, rank, card);
  });
  const routes = part.targets.flatMap(({ card, atomics }) =>
    card.bytes > 0 && atomics instanceof NicRoute ? [atomics] : [],
  );
  await errand.race(Promise.all(routes.map(connect)));
}

/** Ends on every rank in the same way, whichever of them has failed. */
async function agree({ communicator, engine }: Part, errand: Errand, failure: RdmaError | undefined): Promise<void> {
  const culprit = Int32Array.of(failure === undefined ? -1 : engine.rank);
  const agreed = errand.collective((options) => communicator.allreduce(culprit, { op: 'max', ...options }));
  await agreed.catch((thrown: unknown) => Promise.reject(failure ?? thrown));
  if (failure !== undefined) throw failure;
  const [rank] = culprit;
  if (rank < 0) return;
  throw new RdmaError('ERR_ABORTED', `Rank ${rank} could not make its part of the window. Its error says why.`, {
    rank,
  });
}

/** `requireOpen` is the communicator's. */
export async function createWindow<T extends ArrayBufferView>(
  parent: Communicator,
  array: T,
  options: WaitOptions | undefined,
  requireOpen: () => void,
): Promise<Window<T>> {
  const { job, group } = parent;
  const deadline = deadlineOf('createWindow', options);
  requireOpen();
  const members = Array.from({ length: group.size }, (_, rank) => group.worldRankOf(rank));
  const neighbours = members.filter((peer) => isNeighbour(job, peer));
  const nic = neighbours.length < group.size - 1 ? job.nic : undefined;
  const exposure = new Exposure(job, array, neighbours, nic !== undefined);
  job.windows ??= new Windows(job);
  const errand = new Errand(job.engine, deadline);
  let part: Part | undefined;
  try {
    // Only this first step has a place among the parent's collectives. Fences, too, go over the duplicate.
    part = new Part(job.windows, parent, await errand.collective((given) => parent.dup(given)), exposure);
    await agree(part, errand, await findTargets(part, nic, errand).then(() => undefined, toRdmaError));
    requireOpen();
    job.pool.heap.requireOpen();
    return new Window(part, array);
  } catch (thrown) {
    (part ?? exposure).close();
    throw thrown;
  } finally {
    errand.end();
  }
}
