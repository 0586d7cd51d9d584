import { expect, test } from 'vitest';
import { now, serveEvents, Timer } from '../../dist/base/event-loop.js';
import { Random } from '../support/model/random.js';
import { runScript } from '../support/process.js';

test('timers fire once, in order and never early, however they were started, restarted and stopped', () => {
  const random = new Random(1);
  for (let round = 0; round < 10; round++) {
    const fired = [];
    const timers = Array.from({ length: 100 }, () => {
      const timer = new Timer(() => fired.push({ timer, at: now(), isRunning: timer.isRunning }), 'background');
      return timer;
    });
    const earliest = new Map();
    for (let step = 0; step < 400; step++) {
      const timer = random.pick(timers);
      if (random.oneIn(3)) {
        earliest.delete(timer);
        timer.stop();
      } else {
        const ms = random.below(20);
        earliest.set(timer, now() + Math.max(ms, 1));
        timer.start(ms);
      }
    }
    const expected = [...earliest.keys()].sort((a, b) => a.due - b.due);
    for (const end = now() + 25; now() < end; ) serveEvents(5);
    serveEvents(0);
    expect(fired.map(({ timer }) => timers.indexOf(timer))).toEqual(expected.map((timer) => timers.indexOf(timer)));
    expect(fired.filter(({ timer, at, isRunning }) => at < earliest.get(timer) || isRunning)).toEqual([]);
  }
});

test('on the event loop, a callback may restart its own timer and stop another that is due', async () => {
  const fired = [];
  const last = new Timer(() => fired.push('last'), 'background').start(3_600_000);
  const other = new Timer(() => fired.push('other'), 'background');
  await new Promise((resolve) => {
    const timer = new Timer(() => {
      other.stop();
      if (fired.push('own') < 3) timer.start(0);
      else resolve();
    }, 'keep alive').start(1);
    other.start(1);
  });
  last.stop();
  expect(fired).toEqual(['own', 'own', 'own']);
});

test.concurrent.each([
  ['a timer that keeps it alive, however often it is started', "timer('keep alive').start(5000).start(50);", 'fired\n'],
  ['no timer in the background', "timer('background').start(5000);", ''],
  ['no timer that was stopped', "timer('keep alive').start(3_600_000).stop(); timer('background').start(5000);", ''],
  [
    'every holder',
    `keepNodeAlive(true); keepNodeAlive(true); keepNodeAlive(false);
     new Timer(() => { console.log('fired'); keepNodeAlive(false); }, 'background').start(50);`,
    'fired\n',
  ],
])('Node waits for %s', async (_, body, stdout) => {
  const source = `
    import { keepNodeAlive, Timer } from './dist/base/event-loop.js';
    const timer = (mode) => new Timer(() => console.log('fired'), mode);
    ${body}`;
  expect(await runScript(source, { timeout: 20_000 })).toMatchObject({ status: 0, stdout });
});
