import { describe, expect, test } from 'vitest';
import { runScript } from '../support/process.js';

/** Runs `body` with a `pool`, and gives what it prints. `shared()` is the pool's resident memory, in MiB. */
async function outputOf(size, body, nodeArgs = []) {
  const source = `import { readFileSync } from 'node:fs';
    import { PerformanceObserver } from 'node:perf_hooks';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { createPool } from 'rdma-prereg';
    const pool = createPool(${size});
    const MiB = 2 ** 20;
    const shared = () => /RssShmem:\\s*(\\d+)/.exec(readFileSync('/proc/self/status', 'latin1'))[1] >> 10;
    const untilBelow = async (mib) => { for (let i = 0; i < 200 && shared() >= mib; i++) await sleep(50); };
    let collections = 0;
    new PerformanceObserver((list) => {
      collections += list.getEntries().filter(({ detail }) => detail.kind === 4).length;
    }).observe({ entryTypes: ['gc'] });
    ${body}`;
  const { stdout, stderr } = await runScript(source, { nodeArgs });
  expect(stderr).toBe('');
  return stdout.trim();
}

const GROWING = "{ size: '2MiB', maxSize: '4GiB' }";

describe.concurrent('pages go back to the system', () => {
  test.each([
    ['freed', 'pool.free(large)'],
    ['dropped', 'large = null; await sleep(1); gc()'],
  ])('from a large array that is %s, and its neighbours keep their bytes', async (_, ending) => {
    const body = `const first = pool.alloc(100).fill(1);
      let large = pool.alloc(64 * MiB);
      const next = pool.alloc(3 * MiB + 1).fill(2);
      const peak = shared();
      ${ending};
      await untilBelow(8);
      console.log(peak >= 64, shared() < 8, first.indexOf(0), next.indexOf(0), pool.alloc(64 * MiB).fill(3).at(-1));`;
    expect(await outputOf("{ size: '128MiB' }", body, ['--expose-gc'])).toBe('true true -1 -1 3');
  });

  test('as an array grows step by step, with no turn of the event loop', async () => {
    const body = `let array = pool.alloc(MiB);
      for (let size = 2; size <= 60; size++) {
        const larger = pool.alloc(size * MiB);
        pool.free(array);
        array = larger;
      }
      console.log(shared());`;
    expect(Number(await outputOf(GROWING, body))).toBeLessThan(3 * 60 + 8);
  });

  test('but not from a program that keeps needing as many', async () => {
    const body = `let lost = 0;
      for (let round = 0; round < 40; round++) {
        const array = pool.allocUnsafe(32 * MiB);
        if (round > 0 && array[MiB] !== 1) lost++;
        array[MiB] = 1;
        pool.free(array);
        await sleep(50);
      }
      console.log(lost);`;
    expect(await outputOf(GROWING, body)).toBe('0');
  });
});

describe.concurrent('a pool that fills', () => {
  test.each([
    [32, 1, 0],
    [4, 1 / 16, 0],
    [32, 1, 24],
  ])('with garbage has it collected in time: %i MiB, by %f MiB, beside %i that live', async (size, step, live) => {
    const body = `globalThis.kept = pool.alloc(${live} * MiB);
      for (let i = 0; i < 300; i++) {
        pool.alloc(${step} * MiB);
        await sleep(1);
      }
      console.log(pool.stats().collected > 200);`;
    expect(await outputOf(`{ size: '${size}MiB' }`, body)).toBe('true');
  });

  test.each([
    [
      'live arrays',
      'const kept = []; for (let i = 0; i < 512; i++) kept.push(pool.allocUnsafe(MiB / 16), await sleep(0));',
      12,
    ],
    [
      'arrays that are freed at once',
      'for (let i = 0; i < 300; i++) await sleep(0, pool.free(pool.allocUnsafe(24 * MiB)));',
      160,
    ],
  ])('with %s asks for few collections', async (_, loop, most) => {
    const body = `${loop} await sleep(50); console.log(collections);`;
    expect(Number(await outputOf("{ size: '32MiB' }", body))).toBeLessThanOrEqual(most);
  });
});
