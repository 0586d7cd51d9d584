import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT, runScript } from '../support/process.js';

function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

async function outcomesWith(env) {
  const { status, stdout, stderr } = await runScript(
    `import { createPool, listDevices, openDevice } from 'rdma-prereg';
     function outcome(call) {
       try { return call(); } catch ({ code, message }) { return { code, message }; }
     }
     console.log(JSON.stringify({
       pool: outcome(() => createPool({ size: '1M' }).alloc(5).fill('works').toString()),
       open: outcome(openDevice),
       list: outcome(listDevices),
     }));`,
    { env },
  );
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

const noVerbs = (cause) => ({ code: 'ERR_NO_VERBS', message: expect.stringMatching(`${cause}.*Install rdma-core`) });

test('when libibverbs does not load, a pool works and a device gives the remedy', async () => {
  // The dynamic loader finds this empty file first, and gives up.
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'libibverbs.so.1'), '');
  const refusal = noVerbs('libibverbs.so.1');
  expect(await outcomesWith({ LD_LIBRARY_PATH: directory })).toEqual({ pool: 'works', open: refusal, list: refusal });
});

test('the same holds for a build that had no verbs headers', async () => {
  const directory = scratchDirectory();
  copyFileSync(join(ROOT, 'build/Release/prereg_core.node'), join(directory, 'prereg_core.node'));
  const refusal = noVerbs('prereg_verbs.node');
  expect(await outcomesWith({ PREREG_ADDON_DIR: directory })).toEqual({ pool: 'works', open: refusal, list: refusal });
});

test('with no addon at all, the package imports and says how to build one', async () => {
  const refusal = { code: 'ERR_NO_ADDON', message: expect.stringContaining('prereg build') };
  const outcomes = await outcomesWith({ PREREG_ADDON_DIR: scratchDirectory() });
  expect(outcomes).toEqual({ pool: refusal, open: refusal, list: refusal });
});
