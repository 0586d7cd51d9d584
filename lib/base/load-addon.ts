import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { RdmaError } from './errors.js';

export const PACKAGE_ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** Where addons that were compiled on this host go. */
export const LOCAL_BUILD = join(PACKAGE_ROOT, 'build/Release');

export function requireLinux(): void {
  if (process.platform === 'linux') return;
  throw new RdmaError('ERR_NO_ADDON', `rdma-prereg runs on Linux only, and this system is ${process.platform}.`);
}

/** Both addons come from one directory. `PREREG_ADDON_DIR` selects another build, such as the one with sanitizers. */
function addonDirectory(): string {
  if (process.env.PREREG_ADDON_DIR) return process.env.PREREG_ADDON_DIR;
  if (existsSync(join(LOCAL_BUILD, 'prereg_core.node'))) return LOCAL_BUILD;
  return join(PACKAGE_ROOT, 'prebuilds', `linux-${process.arch}`);
}

export function loadAddon<T>(name: string): T {
  // V8 turns an addon's exports into a hash table once they are many. A copy keeps each call's look-up a plain load.
  return { ...createRequire(import.meta.url)(resolve(addonDirectory(), `${name}.node`)) };
}

export function firstLineOf(thrown: unknown): string {
  return String((thrown as Error).message).split('\n')[0];
}
