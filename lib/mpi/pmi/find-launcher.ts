import { fstatSync } from 'node:fs';
import { RdmaError } from '../../base/errors.js';
import { JOINED, recogniseStart } from './environment.js';
import type { Launcher } from './launcher.js';
import { PmiLauncher } from './pmi-launcher.js';
import { PmixLauncher } from './pmix-launcher.js';

function worldOfOne(): Launcher {
  let ownCard = '';
  return {
    rank: 0,
    size: 1,
    isOneHost: async () => true,
    publish: async (card) => {
      ownCard = card;
    },
    cardOf: async () => ownCard,
    hostOf: () => 0,
    barrier: async () => {},
    abort: () => {},
    close: async () => {},
  };
}

/** In a child of a rank, the same number may be free, or Node's own, or the channel of `fork`. */
function isInheritedSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket() && (process.channel as { fd?: number } | undefined)?.fd !== fd;
  } catch {
    return false;
  }
}

/** Connects to whatever started this process. A launcher takes each rank only once. */
export async function findLauncher(): Promise<Launcher> {
  const { env } = process;
  if (env[JOINED] === String(process.pid)) {
    throw new RdmaError(
      'ERR_LAUNCHER',
      'This process has called init before, and a launcher lets each rank join only once. Keep the first world, ' +
        'and use its dup() for a communicator of your own.',
    );
  }
  const start = recogniseStart(env, isInheritedSocket);
  if (start.protocol === 'none') return worldOfOne();

  env[JOINED] = String(process.pid);
  try {
    if (start.protocol !== 'pmi') return await PmixLauncher.connect();
    return await PmiLauncher.connect(start.fd, start.rank, start.size);
  } finally {
    // Children must not take this rank's place.
    delete env.PMI_FD;
    delete env.PMIX_NAMESPACE;
  }
}
