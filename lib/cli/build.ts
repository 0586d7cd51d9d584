import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism, tmpdir } from 'node:os';
import { basename, delimiter, dirname, join, resolve } from 'node:path';
import type { Command } from 'commander';
import { RdmaError } from '../base/errors.js';
import { firstLineOf, localBuild, packageRoot, requireNodeOnLinux } from '../base/load-addon.js';
import { examples } from './help.js';

const NODE_PREFIX = dirname(dirname(process.execPath));
const CORE = 'prereg_core.node';
const VERBS = 'prereg_verbs.node';
const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** Each compiler takes some 400 MB, and a cluster's login node has many cores but little to spare. */
const MAX_JOBS = 8;

function failure(message: string, cause?: unknown): RdmaError {
  return new RdmaError('ERR_NO_ADDON', message, { cause });
}

/** npm has one, and names it to the commands that it runs. */
function findNodeGyp(): string {
  const found = [
    process.env.npm_config_node_gyp,
    join(NODE_PREFIX, 'lib/node_modules/npm/node_modules/node-gyp/bin/node-gyp.js'),
    ...(process.env.PATH ?? '').split(delimiter).map((directory) => join(directory, 'node-gyp')),
  ].find((path) => path !== undefined && fs.existsSync(path));
  if (found === undefined)
    throw failure('There is no node-gyp. Run `npx prereg build`, which supplies the one in npm.');
  return resolve(found);
}

function requireWritable(directory: string): void {
  try {
    fs.mkdirSync(directory, { recursive: true });
    fs.accessSync(directory, fs.constants.W_OK);
  } catch (cause) {
    const remedy = 'Name another directory with --out, and set PREREG_ADDON_DIR to it.';
    throw failure(`The addons cannot be written to ${directory} (${firstLineOf(cause)}). ${remedy}`, cause);
  }
}

/** A copy is compiled, since the package may be read-only, and make cannot bear a space in its path. */
function copySources(workspace: string): void {
  const addonApi = dirname(createRequire(import.meta.url).resolve('node-addon-api'));
  fs.cpSync(addonApi, join(workspace, 'node_modules/node-addon-api'), { recursive: true });
  for (const path of ['native', 'kmod/prereg_uapi.h']) {
    fs.cpSync(join(packageRoot(), path), join(workspace, path), { recursive: true });
  }
  fs.writeFileSync(join(workspace, 'binding.gyp'), "{'includes': ['native/addons.gypi']}\n");
}

async function compile(workspace: string, stop: AbortSignal): Promise<void> {
  const args = [findNodeGyp(), 'rebuild', `--jobs=${Math.min(availableParallelism(), MAX_JOBS)}`, '--loglevel=error'];
  // Without this, node-gyp downloads the headers.
  if (fs.existsSync(join(NODE_PREFIX, 'include/node/node_api.h'))) args.push(`--nodedir=${NODE_PREFIX}`);
  // A process group of its own, so that a stop reaches make and the compilers too.
  const child = spawn(process.execPath, args, { cwd: workspace, stdio: ['ignore', 2, 2], detached: true });
  stop.addEventListener('abort', () => child.pid !== undefined && process.kill(-child.pid, 'SIGTERM'));
  const [status] = await once(child, 'close');
  if (status === 0 || stop.aborted) return;
  throw failure('The addons did not compile. They need g++ 10 or later, make and python3; see the messages above.');
}

/** By renaming, so that a running program keeps the file that it has mapped. */
function install(addon: string, directory: string): void {
  const target = join(directory, basename(addon));
  if (fs.existsSync(addon)) {
    fs.copyFileSync(addon, `${target}.new`);
    fs.renameSync(`${target}.new`, target);
  } else {
    fs.rmSync(target, { force: true });
  }
}

async function build({ out = localBuild() }: { out?: string }): Promise<void> {
  requireNodeOnLinux();
  const directory = resolve(out);
  requireWritable(directory);
  const stop = new AbortController();
  const onSignal = (signal: NodeJS.Signals): void => stop.abort(signal);
  for (const signal of STOP_SIGNALS) process.on(signal, onSignal);
  const workspace = fs.mkdtempSync(join(tmpdir(), 'prereg-build-'));
  try {
    console.error('Compiling the addons. This takes about a minute.');
    copySources(workspace);
    await compile(workspace, stop.signal);
    // The loader takes the directory once the core addon is there, so that one goes last.
    if (!stop.signal.aborted)
      for (const name of [VERBS, CORE]) install(join(workspace, 'build/Release', name), directory);
  } finally {
    fs.rmSync(workspace, { recursive: true, force: true, maxRetries: 5 });
    for (const signal of STOP_SIGNALS) process.off(signal, onSignal);
  }
  if (stop.signal.aborted) return void process.kill(process.pid, stop.signal.reason);
  console.log(`The addons are in ${directory}.`);
  if (directory !== localBuild()) console.log('Set PREREG_ADDON_DIR to that directory to use them.');
  if (fs.existsSync(join(directory, VERBS))) return;
  console.log('They serve shared memory alone. For RDMA, install the verbs headers (libibverbs-dev) and build again.');
}

export function addBuildCommand(program: Command): void {
  program
    .command('build')
    .description('compile the addons, for a host that the shipped ones do not fit')
    .option('--out <directory>', 'put them here, for PREREG_ADDON_DIR, and not in the package')
    .addHelpText(
      'after',
      examples({
        'prereg build': 'again after each npm install',
        'prereg build --out ~/prereg-addons': 'where the package is read-only',
      }),
    )
    .action(build);
}
