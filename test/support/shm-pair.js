// Two ranks in one thread, over the real shared-memory transport.
import { createPool, RdmaError } from '../../dist/index.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { ShmTransport } from '../../dist/mpi/transport/shm/transport.js';
import { communicatorOf } from './simulation.js';

/** Each has its channel to the other open. */
export async function openShmPair(poolSize = '1MiB') {
  const cards = [];
  const ranks = [0, 1].map((rank) => {
    const [engine, pool] = [new Engine(rank, 2), createPool({ size: poolSize })];
    const fetchCard = (peer, done) => done(cards[peer]);
    const transport = new ShmTransport(pool.heap, { rank, size: 2, callbacks: engine, fetchCard });
    cards.push(transport.card);
    return { engine, pool, transport };
  });
  for (const [rank, end] of ranks.entries()) {
    await end.transport.meet([0, 1]);
    end.engine.attach([end.transport], () => end.transport);
    end.world = communicatorOf(end.engine, end.pool, { hostOf: () => 0 });
    end.connection = end.transport.connectionTo(1 - rank);
    end.connection.open();
  }
  for (const { connection } of ranks) connection.peer.plane.readMessages();
  return ranks;
}

export function endShmPair(ranks) {
  for (const { engine } of ranks) engine.fail(new RdmaError('ERR_CLOSED', 'The test is over.'));
}
