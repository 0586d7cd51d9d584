import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { ROOT } from './process.js';

/** Starts a one-node Slurm in the guest. Its commands need `env`, and `stop` ends it. */
export async function startSlurm() {
  const command = ['sh', '-c', 'echo "$SLURM_CONF"; exec cat'];
  const child = spawn('bash', [join(ROOT, 'test/support/slurm.sh'), '1', ...command], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const ended = once(child, 'exit');
  const [configuration] = await Promise.race([once(child.stdout, 'data'), ended]);
  if (!Buffer.isBuffer(configuration)) throw new Error('Slurm did not start.');
  return {
    env: { SLURM_CONF: String(configuration).trim() },
    stop() {
      child.stdin.end();
      return ended;
    },
  };
}
