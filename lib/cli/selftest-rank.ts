// The program of each process that `prereg selftest` starts. It takes its settings as JSON.
import { writeOutputAtOnce } from '../mpi/pmi/run-settings.js';
import { SelftestRank } from '../selftest/rank.js';

// An event must be out before the step that may never return.
writeOutputAtOnce();
await new SelftestRank(JSON.parse(process.argv[2]), (selftest) => console.log(JSON.stringify({ selftest }))).run();
// A failed check may have left a call pending.
process.exit(0);
