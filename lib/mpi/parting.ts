// How ranks wait for each other to close, whoever dies meanwhile.
import type { Engine } from './engine.js';
import { PARTING_CONTEXT } from './group.js';
import { receiveNumber, sendNumber } from './system-messages.js';

/** The tags below these are the rounds of the barrier. */
const ARRIVED = 100;
const RELEASED = 101;

const WHOLE = 0;
const BROKEN = 1;

/** A barrier by dissemination that passes on whether a message was missing. If none was, every rank is here. */
async function allArrive(engine: Engine): Promise<boolean> {
  const { rank, size } = engine;
  // A cut link is known only at its ends, and the ranks must all take the same way out.
  let state = engine.failures.size === 0 ? WHOLE : BROKEN;
  for (let distance = 1, round = 0; distance < size; distance *= 2, round++) {
    sendNumber(engine, (rank + distance) % size, PARTING_CONTEXT, round, state);
    if ((await receiveNumber(engine, (rank - distance + size) % size, PARTING_CONTEXT, round)) !== WHOLE)
      state = BROKEN;
  }
  return state === WHOLE;
}

/** The first rank that lives waits until each of the others has arrived or has gone, and then releases them. */
async function survivorsArrive(engine: Engine): Promise<void> {
  const { rank, size } = engine;
  for (let leader = 0; leader < rank; leader++) {
    sendNumber(engine, leader, PARTING_CONTEXT, ARRIVED, 0);
    if ((await receiveNumber(engine, leader, PARTING_CONTEXT, RELEASED)) !== undefined) return;
  }
  const followers = Array.from({ length: size - rank - 1 }, (_, index) => rank + 1 + index);
  await Promise.all(followers.map((peer) => receiveNumber(engine, peer, PARTING_CONTEXT, ARRIVED)));
  for (const peer of followers) sendNumber(engine, peer, PARTING_CONTEXT, RELEASED, 0);
}

/** Resolves once every rank that lives is closing, and says whether that is known to be all of them. */
export async function part(engine: Engine): Promise<boolean> {
  if (await allArrive(engine)) return true;
  await survivorsArrive(engine);
  return false;
}
