// A rank that computes for a minute without yielding is not dead, and nor is one that is stopped for 5 s.
import assert from 'node:assert/strict';
import { runRanks } from '../support/ranks.js';
import { assertStatus, SHORT, seconds } from './common.js';

const COMPUTE_MS = SHORT ? 9000 : 60_000;
const source = `
  import { init } from 'rdma-prereg/mpi';
  import { FAILURE_SCENARIOS } from ${JSON.stringify(new URL('../support/failure-scenarios.js', import.meta.url).href)};
  const world = await init({ transport: 'verbs' });
  await FAILURE_SCENARIOS.slow(world, ${COMPUTE_MS});
  await world.close();
  console.log('closed');`;
const result = await runRanks(3, source, { timeout: COMPUTE_MS + 60_000 });
assertStatus(result, 0, 'The busy job');
assert.equal(result.stdout, 'closed\n'.repeat(3));
console.log(
  `busy over verbs: a rank did not yield for ${seconds(COMPUTE_MS)}, another was stopped for 5 s, and neither was taken for dead.`,
);
