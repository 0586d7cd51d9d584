import { setTimeout as delay } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Fifo } from '../../dist/base/fifo.js';
import { Source, wake } from '../../dist/base/progress.js';

/** Waits for `wanted` pieces of news. */
class Mailbox extends Source {
  arrived = 0;
  polls = 0;
  sleeps = 0;

  constructor(wanted) {
    super();
    this.wanted = wanted;
  }

  get busy() {
    return this.wanted > 0;
  }

  poll() {
    this.polls++;
    if (this.arrived === 0) return false;
    this.arrived--;
    this.wanted--;
    return true;
  }

  sleep() {
    this.sleeps++;
  }
}

const untilAtRest = (source) => vi.waitFor(() => expect(source.active).toBe(false), { timeout: 20_000, interval: 1 });

test('a source is polled until nothing waits on it, and never from within wake', async () => {
  const source = Object.assign(new Mailbox(100), { arrived: 100 });
  wake(source);
  wake(source);
  expect(source.polls).toBe(0);
  await untilAtRest(source);
  expect(source).toMatchObject({ wanted: 0, polls: 100, sleeps: 0 });
});

test('a quiet source sleeps, and is left alone until it is woken', async () => {
  const source = new Mailbox(1);
  wake(source);
  await untilAtRest(source);
  const { polls } = source;
  await delay(10);
  expect(source).toMatchObject({ polls, sleeps: 1, wanted: 1 });

  source.arrived = 1;
  wake(source);
  await untilAtRest(source);
  expect(source.wanted).toBe(0);
});

test('news that arrives just before the source is armed is not lost', async () => {
  const source = new Mailbox(1);
  source.sleep = () => source.arrived++;
  wake(source);
  await untilAtRest(source);
  expect(source.wanted).toBe(0);
});

test('a source that always has news starves neither timers nor other sources', async () => {
  const flood = Object.assign(new Mailbox(1e9), { arrived: 1e9 });
  const other = Object.assign(new Mailbox(3), { arrived: 3 });
  wake(flood);
  wake(other);
  await delay(5);
  await untilAtRest(other);
  expect([flood.active, other.wanted]).toEqual([true, 0]);
  flood.wanted = 0;
  await untilAtRest(flood);
});

test('the queue of waiting work keeps its order as it wraps and grows', () => {
  const property = fc.property(fc.array(fc.boolean(), { maxLength: 200, size: 'max' }), (pushes) => {
    const fifo = new Fifo();
    const model = [];
    for (const [item, push] of pushes.entries()) {
      if (push) for (const queue of [fifo, model]) queue.push(item);
      else expect(fifo.shift()).toBe(model.shift());
      expect([fifo.length, fifo.peek()]).toEqual([model.length, model[0]]);
    }
    expect(fifo.drain()).toEqual(model);
    expect(fifo.length).toBe(0);
  });
  fc.assert(property, { seed: 2016, numRuns: 50 });
});
