import { expect, onTestFinished, test } from 'vitest';
import { Span } from '../../dist/memory/span.js';
import { SUSPICION_CONTEXT } from '../../dist/mpi/group.js';
import { Liveness } from '../../dist/mpi/liveness.js';
import { withSimulation } from '../support/simulation.js';

test('a closed communicator leaves nothing behind, whatever still arrives for it or fails on it', () =>
  withSimulation(2, {}, async ({ ranks, run, drain }) => {
    const useAndClose = async () => {
      const [ours, theirs] = await run((world) => world.dup());
      const barrier = ours.barrier();
      ours.close();
      await expect(barrier).rejects.toMatchObject({ code: 'ERR_CLOSED' });
      for (const bytes of [1, 1000]) await theirs.send(Buffer.alloc(bytes), { to: 0 });
      theirs.close();
      await drain();
      return ranks.map(({ job }) => job.engine.matchers.size);
    };
    const first = await useAndClose();
    expect(await useAndClose()).toEqual(first);
  }));

test.each([
  ['has bytes', 1, 0],
  ['names a rank that the job lacks', 0, 3],
])('a suspicion that %s ends the link to its sender', (_, bytes, count) =>
  withSimulation(3, {}, async ({ ranks, drain }) => {
    const liveness = new Liveness(ranks[0].job.engine);
    onTestFinished(() => liveness.stop());
    const receive = ranks[0].recv(Buffer.alloc(1), { from: 1, timeoutMs: 400 }).catch((error) => error);
    const envelope = { peer: 0, context: SUSPICION_CONTEXT, tag: 0, bytes, signature: 0, count };
    ranks[1].job.engine.send(envelope, Span.of('buffer', Buffer.alloc(bytes)), () => {});
    await drain();
    expect(await receive).toMatchObject({ code: 'ERR_PROTOCOL', rank: 1 });
  }),
);
