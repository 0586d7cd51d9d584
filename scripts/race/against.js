// Usage: node against.js CHECKOUT ROUNDS SUITE...
// Races this checkout against another that is built, to see what a change costs. Suites for soft-RoCE need a guest.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { integer, oneOf } from '../../dist/base/arguments.js';
import { formatSize } from '../../dist/base/size.js';
import { formatRatio, formatTable } from '../../dist/bench/table.js';
import { ratioOf, seriesOf } from './figures.js';
import { twoCores } from './machine.js';
import { ORDINARY, POOL } from './names.js';
import { SIZES } from './plan.js';
import { outputOf } from './rounds.js';
import { SUITES } from './suites.js';
import { outputsInTurns } from './turns.js';

const HERE = fileURLToPath(new URL('../..', import.meta.url));
const TIMED = Object.keys(SUITES).filter((name) => !SUITES[name].once);
const [checkout, rounds, ...suites] = process.argv.slice(2);
const ROOTS = [HERE, `${resolve(checkout)}/`];

/** The others' samples are too long to fit in a turn, so their jobs run one after the other. */
const IN_TURNS = ['ping-pong', 'allreduce'];

/** Each goes first in every other round. A record's contender is its checkout's place. */
async function race(suite, { command }) {
  const records = [];
  for (let round = 0; round < integer('ROUNDS', Number(rounds), 1, 1000); round++) {
    const order = round % 2 === 0 ? [0, 1] : [1, 0];
    const commands = order.map((contender) => command.map((word) => word.replace(HERE, () => ROOTS[contender])));
    const outputs = IN_TURNS.includes(suite) ? await outputsInTurns(commands) : commands.map((each) => outputOf(each));
    for (const [index, contender] of order.entries()) {
      records.push(...outputs[index].map((each) => ({ suite, contender, round, ...each })));
    }
  }
  return records;
}

console.log("This checkout's time over the other's, as the median of the rounds' ratios. Above 1 it is slower.");
for (const suite of suites.map((name) => oneOf('SUITE', name, TIMED))) {
  const entries = SUITES[suite].entries({ cpus: SUITES[suite].guest ? undefined : twoCores(), sizes: SIZES });
  for (const entry of entries.filter(({ contender }) => contender === POOL || contender === ORDINARY)) {
    const records = await race(suite, entry);
    const sizes = [...new Set(records.map(({ bytes }) => bytes))];
    const ratios = sizes.map((bytes) => ratioOf(...[0, 1].map((place) => seriesOf(records, suite, bytes, place))));
    const mean = Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);
    const table = formatTable([sizes.map(formatSize), ratios.map(formatRatio)]);
    console.log(`\n${suite}, ${entry.contender}: ${formatRatio(mean)} in the geometric mean\n${table}`);
  }
}
