// What goes wrong only with many waits at once, or after a long time.
import { getEventListeners } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createPool, RdmaError } from '../../dist/index.js';
import { EMPTY_SPAN } from '../../dist/memory/span.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { blankEnvelope } from '../../dist/mpi/core/envelope.js';
import { collectGarbage } from '../support/process.js';
import { communicatorOf } from '../support/simulation.js';

const WAITS = 1000;

function loneRank() {
  const [engine, pool] = [new Engine(0, 1), createPool({ size: '64KiB' })];
  onTestFinished(() => {
    engine.fail(new RdmaError('ERR_CLOSED', 'The test is over.'));
    pool.close();
  });
  const world = communicatorOf(engine, pool);
  const receiveMany = (options) =>
    Promise.all(Array.from({ length: WAITS }, (_, tag) => world.probe({ tag, ...options }).catch((error) => error)));
  return { engine, world, receiveMany };
}

test('waits on one signal share one listener, which goes with the last of them', async () => {
  const controller = new AbortController();
  const { signal } = controller;
  const errors = loneRank().receiveMany({ signal });
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  controller.abort();
  expect(new Set((await errors).map(({ code }) => code))).toEqual(new Set(['ERR_ABORTED']));
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});

test('waits that are cancelled together each read only the few that they list, and a later one lists afresh', async () => {
  const { engine, world, receiveMany } = loneRank();
  const controller = new AbortController();
  const errors = receiveMany({ signal: controller.signal });
  const listings = vi.spyOn(engine.calls, 'toArray');
  controller.abort();
  expect(listings).toHaveBeenCalledTimes(WAITS);
  expect(Math.max(...listings.mock.results.map(({ value }) => value.length))).toBe(8);
  expect((await errors)[0].message).toContain(`and ${WAITS - 8} more`);
  await nextTurn();
  await expect(world.probe({ tag: 5000, timeoutMs: 0 })).rejects.toThrow(
    /rank 0: a probe for any rank with tag 5000\.$/,
  );
});

test('closed communicators leave next to nothing, and their messages are still dropped', async () => {
  const { engine, world } = loneRank();
  const heapAfter = async (count) => {
    for (let left = count; left > 0; left--) (await world.dup()).close();
    await collectGarbage();
    return process.memoryUsage().heapUsed;
  };
  const [closed, open] = [await world.dup(), await world.dup()];
  closed.close();
  const before = await heapAfter(2000);
  expect(((await heapAfter(10_000)) - before) / 10_000).toBeLessThan(100);

  const heldAfterMessageTo = ({ collectives }) => {
    engine.onEager({ ...blankEnvelope(), context: collectives.messages.id }, EMPTY_SPAN, 0);
    return engine.flowControl.heldBytes;
  };
  expect(heldAfterMessageTo(closed)).toBe(0);
  expect(heldAfterMessageTo(open)).toBeGreaterThan(0);
});
