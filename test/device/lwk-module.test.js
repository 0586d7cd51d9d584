// These tests change the module's caps and unload it, so no other test's arrays may be mapped meanwhile.
import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { bootLwk } from '../../dist/lwk/index.js';
import { isRunning, LWK_PRELUDE, until } from '../support/lwk.js';
import { runScript } from '../support/process.js';

if (!process.env.GUEST_MODULE) throw new Error('run this in the guest: npm run guest -- vitest run --project module');

const PARAMETERS = '/sys/module/prereg/parameters';

function setForTest(file, value) {
  const before = readFileSync(file);
  writeFileSync(file, String(value));
  onTestFinished(() => writeFileSync(file, before));
}

async function resultOf(source, options) {
  const { status, stdout, stderr } = await runScript(LWK_PRELUDE + source, options);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return JSON.parse(stdout);
}

function refusal(code, remedy) {
  return { code, message: expect.stringContaining(remedy) };
}

/** With a total cap of 8 MiB, a partition of that size fits only once every page has returned. */
async function expectAllReturned(proxyPid) {
  await until(() => !isRunning(proxyPid) && readFileSync('/sys/module/prereg/refcnt', 'latin1') === '0\n');
  setForTest(`${PARAMETERS}/total_limit_mb`, 8);
  await (await bootLwk({ size: '8MiB' })).close();
}

/** Leaves an array mapped, and the proxy blocked in a call. */
function busy(fifo) {
  execFileSync('mkfifo', [fifo]);
  return `
    const lwk = await bootLwk({ device, size: '8MiB' });
    lwk.read(await lwk.open('${fifo}', 'r+'), lwk.alloc('1MiB'));
  `;
}

describe('the proxy ends and every page returns', () => {
  test('when the program is killed', async () => {
    const { signal, stdout } = await runScript(`${LWK_PRELUDE} ${busy(`/dev/shm/killed-${process.pid}`)}
      process.stdout.write(String(lwk.proxyPid), () => process.kill(process.pid, 'SIGKILL'));`);
    expect([signal, stdout]).toEqual(['SIGKILL', expect.stringMatching(/^\d+$/)]);
    await expectAllReturned(Number(stdout));
  });

  test('when the program runs out of work, with the LWK open', async () => {
    await expectAllReturned(await resultOf("console.log((await bootLwk({ device, size: '1MiB' })).proxyPid);"));
  });

  test('when its worker is terminated', async () => {
    const source = `import { parentPort } from 'node:worker_threads';
      ${LWK_PRELUDE} ${busy(`/dev/shm/worker-${process.pid}`)} parentPort.postMessage(lwk.proxyPid);`;
    const worker = new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`));
    const [pid] = await once(worker, 'message');
    expect(isRunning(pid)).toBe(true);
    await worker.terminate();
    expect(existsSync(`/proc/${pid}`)).toBe(false);
    await expectAllReturned(pid);
  });

  test('after 200 boots and kills, so that free memory is level and the module unloads', async () => {
    onTestFinished(() => spawnSync('insmod', [process.env.GUEST_MODULE]));
    const { lostKiB, descriptors, code, message } = await resultOf(
      `import { execFileSync } from 'node:child_process';
       import { readdirSync, readFileSync } from 'node:fs';
       function measure() {
         gc();
         const kiB = (name) => Number(readFileSync('/proc/meminfo', 'latin1').split(name + ':')[1].split('kB')[0]);
         // Free pages also wait in each CPU's lists. The heap and the caches grow for reasons of their own.
         const listed = [...readFileSync('/proc/zoneinfo', 'latin1').matchAll(/count: +(\\d+)/g)];
         const free = kiB('MemFree') + listed.reduce((sum, [, pages]) => sum + 4 * pages, 0);
         return [free + kiB('AnonPages') + kiB('Cached'), readdirSync('/proc/self/fd').length];
       }
       const before = measure();
       for (let i = 0; i < 200; i++) {
         const lwk = await bootLwk({ device: i % 10 === 0 ? openDevice() : undefined, size: '512KiB' });
         lwk.map('256KiB');
         process.kill(lwk.proxyPid, 'SIGKILL');
         await lwk.close();
       }
       const after = measure();
       execFileSync('rmmod', ['prereg']);
       const { code, message } = await bootLwk({ size: 4096 }).catch((error) => error);
       console.log(JSON.stringify({ lostKiB: before[0] - after[0], descriptors: after[1] - before[1], code, message }));`,
      { nodeArgs: ['--expose-gc'], timeout: 170_000 },
    );
    // The partitions add up to 100 MiB.
    expect(lostKiB).toBeLessThan(8 * 1024);
    expect(descriptors).toBe(0);
    expect({ code, message }).toEqual(refusal('ERR_NO_MODULE', 'modprobe prereg'));
  });
});

describe('the error gives the remedy', () => {
  test.each(['user_limit_mb', 'total_limit_mb'])('past %s', async (cap) => {
    setForTest(`${PARAMETERS}/${cap}`, 1);
    await expect(bootLwk({ size: '2MiB' })).rejects.toMatchObject(refusal('ERR_TOO_LARGE', `${cap}, which is 1.`));
  });

  test('without permission, and past the memlock limit', async () => {
    const refusals = await resultOf(
      `const refusals = [];
       const note = ({ code, message }) => refusals.push({ code, message });
       // Group 0 may open the module.
       process.setgroups([]);
       process.setegid(65534);
       process.seteuid(65534);
       await bootLwk({ device, size: '1MiB' }).catch(note);
       process.seteuid(0);
       process.setegid(0);
       process.setuid(65534);
       await bootLwk({ device, size: '1MiB' }).catch(note);
       const lwk = await bootLwk({ device, size: '1MiB', registration: 'offloaded' });
       await (async () => lwk.register(lwk.alloc('512KiB')))().catch(note);
       lwk.register(lwk.alloc('16KiB'));
       console.log(JSON.stringify(refusals));`,
      { prefix: ['prlimit', '--memlock=65536'] },
    );
    const memlock = refusal('ERR_MEMLOCK', 'ulimit -l');
    expect(refusals).toEqual([refusal('ERR_NO_MODULE', 'usermod -aG rdma'), memlock, memlock]);
  });

  test('near vm.max_map_count, and the LWK works on', async () => {
    setForTest('/proc/sys/vm/max_map_count', 2000);
    const { count, ...error } = await resultOf(
      `const lwk = await bootLwk({ size: '16MiB' });
       const arrays = [];
       try {
         for (;;) arrays.push(lwk.alloc(1));
       } catch ({ code, message }) {
         for (const array of arrays) lwk.free(array);
         for (const _ of arrays.slice(100)) lwk.map(1);
         console.log(JSON.stringify({ count: arrays.length, code, message }));
       }`,
    );
    expect(error).toEqual(refusal('ERR_TOO_MANY_MAPPINGS', 'sysctl vm.max_map_count=8000'));
    expect(count).toBeGreaterThan(500);
  });
});
