// `prereg run` has Node load this before a rank's program, which may print and fail before it calls `init`.
import { OWN_NODE_OPTIONS, writeOutputAtOnce } from '../mpi/pmi/run-settings.js';

const { env } = process;
if (env[OWN_NODE_OPTIONS] !== undefined) {
  writeOutputAtOnce();
  // The rank's children get neither this file nor its debugger.
  if (env[OWN_NODE_OPTIONS] === '') delete env.NODE_OPTIONS;
  else env.NODE_OPTIONS = env[OWN_NODE_OPTIONS];
  delete env[OWN_NODE_OPTIONS];
}
