import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'vitest';
import { runRanks } from './ranks.js';

/**
 * Runs the named `SCENARIOS` of a file in this directory, in order and as one job. A scenario is `run(world, marks)`.
 * The first may also give the job's `ranks`, its `env`, and `beforeInit()`. The last may list the ranks that are `killed`,
 * or say that it `cutsLink`. `init` has the options of `init`, and the others are those of `runRanks`.
 */
export async function expectScenarios(file, names, { init = {}, ...options } = {}) {
  const url = new URL(file, import.meta.url).href;
  const { SCENARIOS } = await import(url);
  const { ranks = 2, env } = SCENARIOS[names[0]];
  const { killed = [] } = SCENARIOS[names.at(-1)];
  const directory = mkdtempSync(join(tmpdir(), 'prereg-marks-'));
  const source = `
    import assert from 'node:assert/strict';
    import { init } from 'rdma-prereg/mpi';
    import { Marks } from ${JSON.stringify(new URL('scenario-tools.js', import.meta.url))};
    import { SCENARIOS } from ${JSON.stringify(url)};

    const [directory, ...names] = process.argv.slice(2);
    SCENARIOS[names[0]].beforeInit?.();
    const world = await init(${JSON.stringify(init)});
    for (const [index, name] of names.entries()) {
      const { run, killed = [], cutsLink } = SCENARIOS[name];
      try {
        if (index > 0) await world.barrier();
        await run(world, new Marks(directory + '/' + index));
        if (!cutsLink) assert.deepEqual(world.failedRanks, killed);
      } catch (cause) {
        console.error(new Error('rank ' + world.rank + ': ' + name, { cause }));
        world.abort();
      }
    }
    await world.close();
    console.log('closed');`;
  try {
    const job = { flags: ['--keep-going'], args: [directory, ...names], env, ...options };
    const { status, stdout, stderr } = await runRanks(ranks, source, job);
    expect(stdout, stderr).toBe('closed\n'.repeat(ranks - killed.length));
    expect(status, stderr).toBe(killed.length > 0 ? 137 : 0);
  } finally {
    rmSync(directory, { recursive: true });
  }
}
