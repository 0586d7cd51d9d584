import { expect } from 'vitest';
import { runRanks } from './ranks.js';

const RANKS = {
  death: 4,
  unnoticed: 3,
  closing: 3,
  deserted: 3,
  bereft: 2,
  distracted: 3,
  hasty: 2,
  slow: 3,
  deadline: 2,
  midway: 2,
};
const DEATHS = { death: 1, unnoticed: 1, closing: 1, bereft: 1 };

/** Runs one of failure-scenarios.js, and expects every rank that should survive it to close its world. */
export async function expectSurvivors(name, { init = {}, ...options } = {}) {
  const source = `
    import { init } from 'rdma-prereg/mpi';
    import { FAILURE_SCENARIOS } from ${JSON.stringify(new URL('failure-scenarios.js', import.meta.url).href)};
    const world = await init(${JSON.stringify(init)});
    await FAILURE_SCENARIOS.${name}(world, ...process.argv.slice(2));
    await world.close();
    console.log('closed');`;
  const { status, stdout, stderr } = await runRanks(RANKS[name], source, { flags: ['--keep-going'], ...options });
  expect(stdout, stderr).toBe('closed\n'.repeat(RANKS[name] - (DEATHS[name] ?? 0)));
  expect(status).toBe(name in DEATHS ? 137 : 0);
}
