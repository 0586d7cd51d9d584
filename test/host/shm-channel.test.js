// The channel between two ranks in one thread, where the order of their polls can be chosen.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { endShmPair, openShmPair } from '../support/shm-pair.js';

async function pair() {
  const ranks = await openShmPair('4MiB');
  onTestFinished(() => endShmPair(ranks));
  return ranks;
}

test('a large send moves on although a small message comes at every poll', async () => {
  const [us, them] = await pair();
  const into = them.world.alloc(2 ** 20);
  const calls = [us.world.send(Buffer.alloc(into.length, 7), { to: 1 }), them.world.recv(into)];
  for (let polls = 0; polls < 200; polls++) {
    them.world.sendSync(Buffer.alloc(1), { to: 0 });
    us.engine.poll();
  }
  expect(into.every((byte) => byte === 7)).toBe(true);
  await Promise.all(calls);
});

test('what a receiver has read is void if the send is cancelled before its last chunk', async () => {
  const [us, them] = await pair();
  const [source, into] = [us.world.alloc(2 ** 20).fill(7), Buffer.alloc(2 ** 20)];
  const controller = new AbortController();
  const sent = us.world.send(source, { to: 1, signal: controller.signal });
  const received = them.world.recv(into);
  expect([into.includes(7), into.includes(0)]).toEqual([true, true]);
  controller.abort();
  source.fill(9);
  await expect(sent).rejects.toMatchObject({ code: 'ERR_ABORTED' });
  await received;
  expect(into.every((byte) => byte === 7)).toBe(true);
});

test('the short path never overtakes a queued send or an earlier receive', async () => {
  const [us, them] = await pair();
  const COUNT = 600;
  const numbers = Array.from({ length: COUNT }, () => new Int32Array(1));
  const calls = [them.world.recv(numbers[0])];
  for (let i = 0; i < COUNT; i++) {
    calls.push(us.world.send(Int32Array.of(i + 1), { to: 1 }));
    // By then the ring has filled, and these make room in it.
    if (i >= COUNT / 2) calls.push(them.world.recv(numbers[i - COUNT / 2 + 1], { from: 0 }));
  }
  for (const number of numbers.slice(COUNT / 2 + 1)) calls.push(them.world.recv(number, { from: 0 }));
  await Promise.all(calls);
  expect(numbers.map(([number]) => number)).toEqual(numbers.map((_, i) => i + 1));
});

test('a pending receive is woken after blocking calls that needed no peer', async () => {
  const [us, them] = await pair();
  const byte = Buffer.alloc(1);
  const pending = us.world.recv(byte, { from: 1 });
  await sleep(50);
  for (const end = performance.now() + 30; performance.now() < end; ) us.world.sendSync(byte, { to: null });
  await sleep(50);
  await them.world.send(Buffer.of(7), { to: 0 });
  await pending;
  expect(byte[0]).toBe(7);
}, 10_000);
