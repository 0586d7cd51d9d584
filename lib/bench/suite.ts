import type { Benchmark } from './benchmark.js';
import { allreduce } from './mpi/allreduce.js';
import { bandwidth, latency } from './mpi/pair.js';
import { reg } from './reg/index.js';
import { unmap } from './unmap.js';

/** The paper's two figures come first. */
export const BENCHMARKS: readonly Benchmark[] = [reg, allreduce, unmap, latency, bandwidth];
