// The race's command line. scripts/race.sh starts it in the checkout's root.
import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { integer, oneOf } from '../../dist/base/arguments.js';
import { describeMachine, twoCores } from './machine.js';
import { CONTENDERS, LIMIT, MPICH, OPEN_MPI, OPEN_MPI_UCX } from './names.js';
import { buildNativePeers, buildRampAddon, prepareOpenMpi5 } from './peers.js';
import { parseSizes } from './plan.js';
import { drawPlot } from './plot.js';
import { formatSuite, formatTargets, LEGEND } from './report.js';
import { outputOf, runSuite } from './rounds.js';
import { mergeRecords, readRace } from './saved.js';
import { COLLECTIVE_SUITES, entriesOf, MESSAGE_SUITES, SUITES, TCP_SUITES } from './suites.js';
import { formatSummary } from './summary.js';
import { judge } from './targets.js';

const NAMES = Object.keys(SUITES);
const GROUPS = {
  messages: [...MESSAGE_SUITES, 'low-rate'],
  collectives: COLLECTIVE_SUITES,
  shm: [...MESSAGE_SUITES, ...COLLECTIVE_SUITES, 'crowded', 'cg'],
  tcp: TCP_SUITES,
  guest: NAMES.filter((name) => SUITES[name].guest),
};
const CHOICES = [...NAMES, ...Object.keys(GROUPS)];
const CONTENDER_CHOICES = Object.keys(CONTENDERS);
const ROUNDS = 5;
const GUEST_ROUNDS = 3;
const GUEST_SECONDS_PER_ROUND = 400;

function parseSuites(list) {
  const chosen = list.split(',').flatMap((name) => GROUPS[oneOf('--only', name, CHOICES)] ?? name);
  return NAMES.filter((name) => chosen.includes(name));
}

function parseContenders(list) {
  return list.split(',').map((word) => CONTENDERS[oneOf('--contenders', word, CONTENDER_CHOICES)]);
}

function runInGuest(suites, options) {
  const limit = ['--timeout', String(GUEST_SECONDS_PER_ROUND * options.rounds)];
  const command = [process.execPath, 'scripts/race/in-guest.js', JSON.stringify(options), ...suites];
  try {
    return outputOf(['bash', 'scripts/guest.sh', ...limit, ...command], { timeout: 0 });
  } catch (error) {
    return suites.map((suite) => ({ suite, contender: 'the guest', failure: error.message }));
  }
}

/** npm runs the race in the checkout's root, and not where the user is. */
const usersPath = (path) => resolve(process.env.INIT_CWD ?? '.', path);

/** A path that cannot be written is found now, and not after the race. */
function writable(path) {
  if (path === undefined) return undefined;
  writeFileSync(usersPath(path), '', { flag: 'a' });
  return usersPath(path);
}

const formatMachine = (machine) =>
  Object.entries(machine)
    .map(([name, value]) => `${name} ${value}`)
    .join(', ');
const show = (records, suite) => console.log(`\n${SUITES[suite].title}\n${formatSuite(records, suite)}\n`);

function showEmulated(records, suites) {
  for (const suite of suites) show(records, suite);
  console.log('The soft-RoCE figures come from an emulated guest. They say nothing about RDMA hardware.\n');
}

function race(chosen, flags) {
  const contenders = flags.contenders === undefined ? Object.values(CONTENDERS) : parseContenders(flags.contenders);
  const sizes = flags.sizes === undefined ? undefined : parseSizes(flags.sizes);
  const rounds = flags.rounds === undefined ? undefined : integer('--rounds', Number(flags.rounds), 1, 100);
  const file = writable(flags.json);
  const cpus = twoCores();

  const needsC = [OPEN_MPI, MPICH, LIMIT].some((contender) => contenders.includes(contender));
  if (needsC && chosen.some((suite) => [...GROUPS.shm, ...GROUPS.tcp].includes(suite))) buildNativePeers();
  buildRampAddon();
  const openMpi5 = chosen.includes('new-buffers') && contenders.includes(OPEN_MPI_UCX) ? prepareOpenMpi5() : undefined;
  const options = { cpus, sizes, contenders, openMpi5 };
  const suites = chosen.filter((suite) => entriesOf(suite, options).length > 0);
  if (suites.length === 0) throw new Error(`none of --contenders ${flags.contenders} runs in ${chosen.join(', ')}`);
  const machine = { ...describeMachine(openMpi5), CPUs: cpus.join(' and ') };
  console.log(`${formatMachine(machine)}\n\n${LEGEND}`);

  const records = [];
  for (const suite of suites.filter((name) => !SUITES[name].guest)) {
    records.push(...runSuite(suite, { ...options, rounds: rounds ?? ROUNDS }));
    show(records, suite);
  }
  const emulated = suites.filter((name) => SUITES[name].guest);
  if (emulated.length > 0) {
    records.push(...runInGuest(emulated, { contenders, openMpi5, rounds: rounds ?? GUEST_ROUNDS }));
    showEmulated(records, emulated);
  }
  if (file !== undefined) writeFileSync(file, `${JSON.stringify({ machine, targets: judge(records), records })}\n`);
  return { machine, records };
}

function replay(chosen, files) {
  const races = files.split(',').map((file) => readRace(usersPath(file)));
  const records = mergeRecords(races.map((each) => each.records)).filter(({ suite }) => chosen.includes(suite));
  const suites = chosen.filter((name) => records.some(({ suite }) => suite === name));
  if (suites.length === 0) throw new Error(`--from ${files} has none of ${chosen.join(', ')}`);
  console.log(`${races.map(({ machine }) => formatMachine(machine)).join('\n')}\n\n${LEGEND}`);
  for (const suite of suites.filter((name) => !SUITES[name].guest)) show(records, suite);
  const emulated = suites.filter((name) => SUITES[name].guest);
  if (emulated.length > 0) showEmulated(records, emulated);
  return { machine: races.at(-1).machine, records };
}

function main(flags) {
  const chosen = flags.only === undefined ? NAMES : parseSuites(flags.only);
  const picture = writable(flags.plot);
  const { machine, records } = flags.from === undefined ? race(chosen, flags) : replay(chosen, flags.from);
  console.log(formatTargets(records));
  if (flags.summary) console.log(`\n${formatSummary(records)}`);
  if (picture !== undefined) writeFileSync(picture, drawPlot(records, machine));
  if (records.some(({ failure }) => failure !== undefined)) process.exitCode = 1;
}

try {
  new Command('npm run race --')
    .description('Races this library against its peers. It fails if a contender does, but not for a missed target.')
    .option('--only <suites>', `some of ${CHOICES.join(', ')}, with commas between`)
    .option('--contenders <names>', `some of ${CONTENDER_CHOICES.join(', ')}, with commas between`)
    .option('--sizes <sizes>', 'for messages and the collectives of 2 ranks, such as 8,64K,4M')
    .option('--rounds <n>', `how often each contender starts (default: ${ROUNDS}, and ${GUEST_ROUNDS} in the guest)`)
    .option('--json <file>', 'keep every sample, in nanoseconds')
    .option('--plot <file>', 'draw speed against size, as SVG')
    .option('--summary', 'end with a table of speeds, in Markdown')
    .addOption(
      new Option(
        '--from <files>',
        'run nothing, and report from --json files, with commas between; a later one replaces the sizes that it has',
      ).conflicts(['contenders', 'sizes', 'rounds', 'json']),
    )
    .action(main)
    .parse();
} catch (error) {
  console.error(`race: ${error.message}`);
  process.exitCode = 1;
}
