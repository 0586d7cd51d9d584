// Usage: node against.js CHECKOUT ROUNDS SUITE...
// Races this checkout against another that is built, to see what a change costs. Suites for soft-RoCE need a guest.
import { cpSync, existsSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { integer, oneOf } from '../../dist/base/arguments.js';
import { formatSize } from '../../dist/base/size.js';
import { formatRatio, formatTable } from '../../dist/bench/table.js';
import { geometricMean, hasFigures, ratioOf, seriesOf } from './figures.js';
import { twoCores } from './machine.js';
import { BLOCKING, ORDINARY, POOL } from './names.js';
import { buildRampAddon } from './peers.js';
import { outputOf } from './rounds.js';
import { COLLECTIVE_SUITES, entriesOf, MESSAGE_SUITES, SUITES } from './suites.js';
import { outputsInTurns } from './turns.js';

const HERE = fileURLToPath(new URL('../..', import.meta.url));
const TIMED = Object.keys(SUITES).filter((name) => !SUITES[name].once);
const [checkout, rounds, ...suites] = process.argv.slice(2);

/** A directory with our rank programs and the checkout's library, so that both sides run the same loops. */
function ourRanksOver(library) {
  if (!existsSync(library)) throw new Error(`${library} is missing: build that checkout first`);
  const root = mkdtempSync(join(tmpdir(), 'race-'));
  process.on('exit', () => rmSync(root, { recursive: true }));
  for (const path of ['package.json', 'scripts/race/ranks'])
    cpSync(join(HERE, path), join(root, path), { recursive: true });
  symlinkSync(library, join(root, 'dist'));
  return `${root}/`;
}

const ROOTS = [HERE, ourRanksOver(resolve(checkout, 'dist'))];
const PLACES = ['this checkout', 'the other checkout'];

/** The others' samples are too long to fit in a turn, so their jobs run one after the other. */
const IN_TURNS = [...MESSAGE_SUITES, ...COLLECTIVE_SUITES];

/** Each goes first in every other round. A record's contender is its checkout's place. */
async function race(suite, { command, digest }) {
  const records = [];
  for (let round = 0; round < integer('ROUNDS', Number(rounds), 1, 1000); round++) {
    const order = round % 2 === 0 ? [0, 1] : [1, 0];
    const commands = order.map((contender) => command.map((word) => word.replace(HERE, () => ROOTS[contender])));
    const outputs = IN_TURNS.includes(suite)
      ? await outputsInTurns(commands)
      : commands.map((each) => outputOf(each, { digest }));
    for (const [index, contender] of order.entries()) {
      records.push(...outputs[index].map((each) => ({ suite, contender, round, ...each })));
    }
    if (!records.every(hasFigures)) break;
  }
  return records;
}

function formatComparison(suite, records) {
  const lacking = records.filter((record) => !hasFigures(record));
  if (lacking.length > 0) {
    return lacking.map(({ contender, lacks }) => `${PLACES[contender]} lacks ${lacks.join(' and ')}`).join('; ');
  }
  const sizes = [...new Set(records.map(({ bytes }) => bytes))];
  const ratios = sizes.map((bytes) => ratioOf(...[0, 1].map((place) => seriesOf(records, suite, bytes, place))));
  const table = formatTable([sizes.map(formatSize), ratios.map(formatRatio)]);
  return `${formatRatio(geometricMean(ratios))} in the geometric mean\n${table}`;
}

process.chdir(HERE);
if (suites.some((name) => !SUITES[name]?.guest)) buildRampAddon();
console.log("This checkout's time over the other's, as the median of the rounds' ratios. Above 1 it is slower.");
for (const suite of suites.map((name) => oneOf('SUITE', name, TIMED))) {
  const cpus = SUITES[suite].guest ? undefined : twoCores();
  for (const entry of entriesOf(suite, { cpus, contenders: [POOL, BLOCKING, ORDINARY] })) {
    console.log(`\n${suite}, ${entry.contender}: ${formatComparison(suite, await race(suite, entry))}`);
  }
}
