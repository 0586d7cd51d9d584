import { expect, test } from 'vitest';
import { runModel, timeoutOf, withEnvironment } from '../support/model/job.js';

const timeout = timeoutOf(150_000);
const RUN = withEnvironment({ ranks: 3, seed: 8, steps: 30, maxBytes: 300_000, maxBurst: 100, hangMs: 90_000 });

test(
  `a random program agrees with its model over verbs: seed ${RUN.seed}`,
  async () => {
    const { status, stdout, stderr } = await runModel({ ...RUN, transport: 'verbs', timeout });
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: 'verbs\n' });
  },
  timeout + 10_000,
);
