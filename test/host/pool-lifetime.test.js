import { readdirSync, readFileSync } from 'node:fs';
import { createPool } from 'rdma-prereg';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collectGarbage, runScript } from '../support/process.js';

function openPool(options) {
  const pool = createPool({ size: '64K', ...options });
  onTestFinished(() => pool.close());
  return pool;
}

/** Runs in a child, where a wrong lifetime is a signal and not the end of the test run. */
async function outputOf(body) {
  const source = `
    import { createPool } from 'rdma-prereg';
    import { collectGarbage } from './test/support/process.js';
    ${body}`;
  const transferFlag = 'transfer' in ArrayBuffer.prototype ? [] : ['--harmony-rab-gsab-transfer'];
  const { status, signal, stdout, stderr } = await runScript(source, { nodeArgs: ['--expose-gc', ...transferFlag] });
  expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: '' });
  return stdout.trim();
}

const coded = (code) => expect.objectContaining({ code });
const poolMappings = () => readFileSync('/proc/self/maps', 'utf8').split('memfd:rdma-prereg').length - 1;

describe('collection', () => {
  test('returns an array that was never registered', async () => {
    const pool = openPool();
    pool.alloc('64K');
    await collectGarbage();
    expect(pool.alloc('64K').length).toBe(65536);
    expect(pool.stats().collected).toBe(1);
  });

  test('waits for the last view of the array', async () => {
    const pool = openPool();
    const part = pool.alloc('64K').fill(5).subarray(0, 2);
    await collectGarbage();
    expect(() => pool.alloc(1)).toThrow(coded('ERR_POOL_FULL'));
    expect([...part]).toEqual([5, 5]);
  });

  test.each([
    ['as a whole', (pool) => pool.register(pool.alloc('64K'))],
    ['in part', (pool) => pool.register(pool.alloc('64K').subarray(8, 16))],
    ['by address', (pool) => pool.alloc('64K') && pool.register(pool.regions[0].remoteAddress, 8)],
    ['and deregistered', (pool) => pool.deregister(pool.register(pool.alloc('64K')))],
  ])('never returns an array that was registered %s', async (_, publish) => {
    const pool = openPool();
    publish(pool);
    await collectGarbage();
    expect(() => pool.alloc(1)).toThrow(coded('ERR_POOL_FULL'));
  });
});

describe('a stale view', () => {
  test('is detached by free, with every other view of its array', () => {
    const pool = openPool();
    const array = pool.alloc(64);
    const part = array.subarray(8);
    pool.free(array);
    expect([array.length, part.length]).toEqual([0, 0]);
  });

  test('is detached as the call says, or else as the pool says', () => {
    const pool = openPool({ detachOnFree: false });
    const arrays = [pool.alloc(64), pool.alloc(64)];
    pool.free(arrays[0]);
    pool.free(arrays[1], { detach: true });
    expect(arrays.map(({ length }) => length)).toEqual([64, 0]);
  });

  test("can neither free nor register its memory's next owner", () => {
    const pool = openPool({ detachOnFree: false });
    const stale = pool.alloc('64K');
    pool.free(stale);
    const next = pool.alloc('64K');
    for (const view of [stale, stale.subarray(0), new DataView(stale.buffer)]) {
      expect(() => pool.free(view)).toThrow(coded('ERR_FREED'));
      expect(() => pool.register(view)).toThrow(coded('ERR_FREED'));
    }
    expect(pool.register(next).length).toBe(65536);
  });

  test.each([true, false])('releases nothing when it is collected (detach: %s)', async (detach) => {
    const pool = openPool();
    pool.free(pool.alloc('64K'), { detach });
    const next = pool.alloc('64K').fill(3);
    await collectGarbage();
    expect(pool.stats()).toMatchObject({ allocations: 1, collected: 0 });
    expect(next.at(-1)).toBe(3);
  });
});

describe('closing', () => {
  test('leaves live arrays as ordinary memory, even once the pool is collected', async () => {
    const output = await outputOf(`
      let pool = createPool({ size: '64K', maxSize: '8M' });
      const arrays = [100, 5000, 64, 1 << 20, 4096, 70000].map((bytes) => pool.alloc(bytes).fill(7));
      pool.free(arrays.splice(1, 1)[0]);
      pool.close();
      pool = undefined;
      await collectGarbage();
      console.log(arrays.every((array) => array.every((byte) => byte === 7) && array.fill(8).at(-1) === 8));`);
    expect(output).toBe('true');
  });

  test('gives back descriptors at once, and addresses when the last array is gone', async () => {
    await collectGarbage();
    const descriptors = readdirSync('/proc/self/fd').length;
    const mappings = poolMappings();
    const held = [];
    (() => {
      const pool = createPool({ size: '64K' });
      held.push(pool.alloc(64));
      pool.close();
    })();
    expect(readdirSync('/proc/self/fd').length).toBe(descriptors);
    await collectGarbage();
    expect(poolMappings()).toBe(mappings + 1);
    held.pop();
    await collectGarbage();
    expect(poolMappings()).toBe(mappings);
  });

  test('keeps freed memory mapped for a zlib call that is still reading it', async () => {
    const output = await outputOf(`
      import { promisify } from 'node:util';
      import { deflate, inflateSync } from 'node:zlib';
      function start() {
        const pool = createPool({ size: '32M' });
        const array = pool.alloc('32M').fill('some text');
        const pending = promisify(deflate)(array, { chunkSize: 1 << 24 });
        pool.free(array);
        pool.close();
        return pending;
      }
      const pending = start();
      await collectGarbage();
      console.log(inflateSync(await pending).length);`);
    expect(output).toBe(String(32 << 20));
  });
});

describe('an ArrayBuffer that is transferred', () => {
  test('keeps its memory until the new buffer is collected, and the old view is refused', async () => {
    const output = await outputOf(`
      const pool = createPool({ size: '64K' });
      const codeOf = (call) => { try { call(); return 'ok'; } catch (error) { return error.code; } };
      let array = pool.alloc('64K').fill(4);
      let moved = new Uint8Array(array.buffer.transfer());
      console.log(codeOf(() => pool.register(array)), codeOf(() => pool.free(array)));
      array = undefined;
      await collectGarbage();
      console.log(codeOf(() => pool.alloc(1)), moved.at(-1));
      moved = undefined;
      await collectGarbage();
      console.log(codeOf(() => pool.alloc('64K')));`);
    expect(output.split('\n')).toEqual(['ERR_DETACHED ERR_DETACHED', 'ERR_POOL_FULL 4', 'ok']);
  });

  test('outlives its pool', async () => {
    const output = await outputOf(`
      let pool = createPool({ size: '64K' });
      const moved = new Uint8Array(pool.alloc('64K').fill(4).buffer.transfer());
      pool.close();
      pool = undefined;
      await collectGarbage();
      console.log(moved.at(-1));`);
    expect(output).toBe('4');
  });
});

describe('a worker', () => {
  const startWorker = (body) => `
    const worker = new (await import('node:worker_threads')).Worker(${JSON.stringify(`
      const { parentPort } = await import('node:worker_threads');
      const { createPool } = await import('rdma-prereg');
      ${body}`)}, { eval: true });
    const message = await new Promise((resolve) => worker.once('message', resolve));
    await worker.terminate();`;

  test('that is terminated while it allocates leaves no pool memory behind', async () => {
    const output = await outputOf(`
      import { readFileSync } from 'node:fs';
      for (let round = 0; round < 5; round++) {
        ${startWorker(`
          const pool = createPool({ size: '1M' });
          globalThis.kept = pool.alloc(5000);
          parentPort.postMessage('ready');
          for (;;) pool.free(pool.alloc(100));`)}
      }
      console.log(readFileSync('/proc/self/maps', 'utf8').includes('memfd:rdma-prereg'));
      console.log(createPool({ size: '4K' }).alloc(8).length);`);
    expect(output).toBe('false\n8');
  });

  test('cannot, by ending, unmap a buffer that it sent to another thread', async () => {
    const output = await outputOf(`
      ${startWorker(`
        const moved = createPool({ size: '8M' }).alloc('5M').buffer.transfer();
        parentPort.postMessage(moved, [moved]);
        setInterval(() => {}, 1000);`)}
      console.log(new Uint8Array(message).fill(6).at(-1));`);
    expect(output).toBe('6');
  });
});
