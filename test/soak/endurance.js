// Mixed traffic, allocation and garbage collection must leave memory, descriptors and mappings level.
import { runRanks } from '../support/ranks.js';
import { assertStatus, IN_GUEST, SHORT, sourceOf } from './common.js';

const usualSeconds = SHORT ? 5 : IN_GUEST ? 180 : 1200;
const durationMs = 1000 * Number(process.env.SOAK_SECONDS || usualSeconds);
const coreShare = Number(process.env.SOAK_CORES || Number.POSITIVE_INFINITY);

const result = await runRanks(3, sourceOf('endurance-rank.js'), {
  args: [durationMs, coreShare].map(String),
  env: {
    NODE_OPTIONS: '--expose-gc',
    PREREG_TRANSPORT: IN_GUEST ? 'verbs' : 'shm',
    PREREG_POOL_SIZE: IN_GUEST ? '8MiB' : '64MiB',
  },
  timeout: durationMs + 120_000,
});
assertStatus(result, 0, 'The endurance run');
process.stdout.write(result.stdout);
