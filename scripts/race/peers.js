// Builds the C contenders, and installs the one peer that Debian does not have.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** Debian's mpi4py is installed for this interpreter, which need not be the first on the PATH. */
export const PYTHON = '/usr/bin/python3';

const NATIVE = ['-O3', '-march=native'];
const NO_MICROMAMBA =
  "race: Open MPI 5 with UCX is not run, since there is no micromamba on the PATH to install it. It is conda-forge's " +
  'package "micromamba": see "Micromamba Installation" in the Mamba manual, and then run the race again.';

/** Standard output is kept for the tables. */
const run = (program, args, env) =>
  execFileSync(program, args, { stdio: ['ignore', 2, 2], env: { ...process.env, ...env } });

function compile(compiler, name, files, flags) {
  mkdirSync('build/race', { recursive: true });
  const sources = files.map((file) => `scripts/race/ranks/${file}`);
  // conda-forge's wrapper would look for conda's own compiler.
  run(compiler, [...flags, '-Wall', '-Wextra', '-o', `build/race/${name}`, ...sources, '-lm'], { OMPI_CC: 'gcc' });
}

/** Our ranks find it through the environment. */
export function buildRampAddon() {
  mkdirSync('build/race', { recursive: true });
  const addon = resolve('build/race/ramp.node');
  const headers = join(process.execPath, '../../include/node');
  run('gcc', [
    ...NATIVE,
    '-Wall',
    '-Wextra',
    '-shared',
    '-fPIC',
    `-I${headers}`,
    '-o',
    addon,
    'scripts/race/ranks/ramp.c',
  ]);
  process.env.RACE_RAMP_ADDON = addon;
}

export function buildNativePeers() {
  compile('mpicc.openmpi', 'openmpi', ['method.c', 'mpi.c'], NATIVE);
  compile('mpicc.mpich', 'mpich', ['method.c', 'mpi.c'], NATIVE);
  compile('mpicc.openmpi', 'cg-openmpi', ['cg.c'], NATIVE);
  compile('mpicc.mpich', 'cg-mpich', ['cg.c'], NATIVE);
  compile('mpicc.openmpi', 'limit', ['method.c', 'limit.c'], NATIVE);
  // Without the last flag the compiler turns the loop back into memcpy.
  compile('mpicc.openmpi', 'limit-loop', ['method.c', 'limit.c'], [...NATIVE, '-DCOPY_IN_A_LOOP', '-fno-builtin']);
}

/** Gives the directory of Open MPI 5, or nothing if micromamba is missing. Debian's 4.1 fails on soft-RoCE. */
export function prepareOpenMpi5() {
  const prefix = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'rdma-prereg', 'openmpi-5');
  if (!['mpirun', 'mpicc', 'ucx_info'].every((program) => existsSync(join(prefix, 'bin', program)))) {
    try {
      run('micromamba', ['create', '-y', '-p', prefix, '-c', 'conda-forge', 'openmpi=5', 'ucx']);
    } catch (error) {
      if (error.code !== 'ENOENT') throw error;
      console.error(NO_MICROMAMBA);
      return undefined;
    }
  }
  // The guest's processor is not this one.
  compile(join(prefix, 'bin', 'mpicc'), 'openmpi-5', ['method.c', 'mpi.c'], ['-O3']);
  return prefix;
}
