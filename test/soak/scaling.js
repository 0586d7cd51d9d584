// Ten times the messages, allocations and pending receives must cost about ten times the time.
import { runRanks } from '../support/ranks.js';
import { assertStatus, sourceOf } from './common.js';

const env = { NODE_OPTIONS: '--expose-gc', PREREG_TRANSPORT: 'shm' };
const result = await runRanks(2, sourceOf('scaling-rank.js'), { env, timeout: 180_000 });
assertStatus(result, 0, 'The scaling run');
process.stdout.write(result.stdout);
