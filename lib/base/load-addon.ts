import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { RdmaError } from './errors.js';

const OWN_PATH = '/dist/base/load-addon.js';

/** A bundler moves this code away from the addons, and for CommonJS leaves it no URL at all. */
export function packageRoot(): string {
  const { url } = import.meta;
  if (url?.endsWith(OWN_PATH)) return fileURLToPath(url.slice(0, -OWN_PATH.length));
  throw new RdmaError(
    'ERR_NO_ADDON',
    'rdma-prereg has been bundled, and so cannot find its native addons. Leave it out of the bundle, as with ' +
      "esbuild's --external:rdma-prereg, and install it beside the bundle.",
  );
}

/** Where addons that were compiled on this host go. */
export function localBuild(): string {
  return join(packageRoot(), 'build/Release');
}

/** The addons call libuv, which other runtimes answer by ending the process. */
export function requireNodeOnLinux(): void {
  const { platform, versions } = process;
  const other = ['bun', 'deno'].find((name) => name in versions);
  if (other !== undefined) {
    throw new RdmaError('ERR_NO_ADDON', `rdma-prereg runs on Node only, and this is ${other}. Start it with node.`);
  }
  if (platform === 'linux') return;
  throw new RdmaError('ERR_NO_ADDON', `rdma-prereg runs on Linux only, and this system is ${platform}.`);
}

/** Both addons come from one directory. `PREREG_ADDON_DIR` selects another build, such as the one with sanitizers. */
export function addonDirectory(): string {
  if (process.env.PREREG_ADDON_DIR) return process.env.PREREG_ADDON_DIR;
  if (existsSync(join(localBuild(), 'prereg_core.node'))) return localBuild();
  return join(packageRoot(), 'prebuilds', `linux-${process.arch}`);
}

export function loadAddon<T>(name: string, directory: string = addonDirectory()): T {
  const path = resolve(directory, `${name}.node`);
  // V8 turns an addon's exports into a hash table once they are many. A copy keeps each call's look-up a plain load.
  return { ...createRequire(path)(path) };
}

export function firstLineOf(thrown: unknown): string {
  return String((thrown as Error).message).split('\n')[0];
}
