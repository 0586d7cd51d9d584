// The machine that a race runs on.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus, loadavg, release } from 'node:os';
import { PYTHON } from './peers.js';

/** Reads the kernel's form of a set of CPUs, such as `0-3,8`. */
export function parseCpuList(list) {
  return list.split(',').flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, i) => first + i);
  });
}

/** The first two CPUs that we may use and that are not threads of one core. */
export function twoCores() {
  const [first, ...others] = parseCpuList(readFileSync('/proc/self/status', 'utf8').match(/Cpus_allowed_list:(.*)/)[1]);
  const siblings = readFileSync(`/sys/devices/system/cpu/cpu${first}/topology/thread_siblings_list`, 'utf8');
  const second = others.find((cpu) => !parseCpuList(siblings).includes(cpu));
  if (second === undefined) throw new Error('the race needs two cores, and this process may use only one');
  return [first, second];
}

const versionOf = (program, args = ['--version']) =>
  execFileSync(program, args, { encoding: 'utf8' }).match(/\d+(\.\d+)+/)[0];

export function describeMachine(openMpi5) {
  return {
    processor: cpus()[0].model,
    Linux: release(),
    Node: process.versions.node,
    'Open MPI': versionOf('mpirun.openmpi'),
    MPICH: versionOf('mpichversion'),
    mpi4py: versionOf(PYTHON, ['-c', 'import mpi4py; print(mpi4py.__version__)']),
    ...(openMpi5 && { "conda-forge's Open MPI": versionOf(`${openMpi5}/bin/ompi_info`) }),
    'load at the start': loadavg()[0],
  };
}
