// What only root can set up, and so only the guest can test: reserved huge pages, and a change of user.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { isRunning } from '../support/lwk.js';
import { runScript } from '../support/process.js';

if (!process.env.GUEST_MODULE) throw new Error('run this in the guest: npm run guest -- vitest run --project device');

const HUGE_PAGES = '/proc/sys/vm/nr_hugepages';

test('a freed array stays safe to touch after its huge pages have gone to another pool', async () => {
  const before = readFileSync(HUGE_PAGES);
  onTestFinished(() => writeFileSync(HUGE_PAGES, before));
  writeFileSync(HUGE_PAGES, '4');
  const result = await runScript(`
    import { createPool } from 'rdma-prereg';
    const first = createPool({ size: '8MiB', detachOnFree: false });
    const kept = first.alloc('1MiB').fill(7);
    const freed = first.alloc('6MiB');
    first.free(freed);
    const wasHuge = first.regions[0].hugePages;
    first.close();
    const second = createPool({ size: '6MiB' });
    freed.fill(1);
    console.log(wasHuge, second.regions[0].hugePages, kept[0], kept.at(-1));`);
  expect(result).toEqual({ status: 0, signal: null, stdout: 'true true 7 7\n', stderr: '' });
});

test('a program that gives up root with an LWK open still ends, and so does its proxy', async () => {
  const { stdout, ...end } = await runScript(`
    import { bootLwk } from 'rdma-prereg/lwk';
    globalThis.lwk = await bootLwk({ size: '1MiB' });
    globalThis.array = lwk.alloc(8);
    console.log(lwk.proxyPid);
    process.setuid(65534);`);
  expect(end).toEqual({ status: 0, signal: null, stderr: '' });
  expect(stdout).toMatch(/^\d+\n$/);
  expect(isRunning(Number(stdout))).toBe(false);
});

test('with no huge page reserved, a pool on a device has them, and another gets them for large arrays that it fills', async () => {
  const result = await runScript(`
    import { readFileSync } from 'node:fs';
    import { createPool, openDevice } from 'rdma-prereg';
    const hugeMiB = () => /^ShmemPmdMapped: *(\\d+)/m.exec(readFileSync('/proc/self/smaps_rollup', 'latin1'))[1] / 1024;
    const unpinned = createPool({ size: '64MiB' });
    const kept = [unpinned.alloc('1MiB'), unpinned.alloc('7MiB')];
    console.log(hugeMiB(), unpinned.allocUnsafe('32MiB').length > 0 && hugeMiB());
    const [region] = createPool({ device: openDevice(), size: '4MiB' }).regions;
    console.log(region.hugePages, hugeMiB(), kept.length);`);
  expect(readFileSync('/sys/kernel/mm/transparent_hugepage/shmem_enabled', 'latin1')).toContain('[never]');
  expect(result).toEqual({ status: 0, signal: null, stdout: '8 8\ntrue 12 2\n', stderr: '' });
});
