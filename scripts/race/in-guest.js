// Usage: node in-guest.js OPTIONS_AS_JSON SUITE... Prints each record as a line of JSON.
import { runSuite } from './rounds.js';

const [options, ...suites] = process.argv.slice(2);
for (const suite of suites) {
  for (const record of runSuite(suite, JSON.parse(options))) console.log(JSON.stringify(record));
}
