// Runs the random program as an ordinary user's job. MODEL_SEED and MODEL_STEPS give other and longer runs, and MODEL_TRACE=1 lists the
// calls in the output of a job that fails.
import { asOrdinaryUser } from '../process.js';
import { runRanks } from '../ranks.js';

const { MODEL_SEED, MODEL_STEPS, MODEL_TRACE } = process.env;

/** For the job and its test. A longer run gets a second more for each step. */
export const timeoutOf = (ms) => ms + 1000 * Number(MODEL_STEPS || 0);

/** The options of a run, as the environment changes them. */
export function withEnvironment({ seed, steps, ...rest }) {
  return { ...rest, seed: seed + Number(MODEL_SEED || 0), steps: Number(MODEL_STEPS || steps) };
}

/** Rank 0 prints the transport at the end. `prepare` is source that runs first, with `world` in scope. */
export function modelSource({ transport, prepare = '', ...options }) {
  return `
    import { init } from 'rdma-prereg/mpi';
    import { runProgram } from ${JSON.stringify(new URL('program.js', import.meta.url))};

    const world = await init(${JSON.stringify({ transport, eagerLimit: options.eagerLimit })});
    ${prepare}
    await runProgram(world, { ...${JSON.stringify(options)}, trace: ${MODEL_TRACE ? 'console.error' : 'undefined'} });
    if (world.rank === 0) console.log(world.transport);
    await world.close();`;
}

export function runModel({ ranks, timeout, ...options }) {
  return runRanks(ranks, modelSource(options), { timeout, prefix: asOrdinaryUser() });
}
