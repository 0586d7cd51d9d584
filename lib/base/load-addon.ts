import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** `PREREG_ADDON_DIR` selects another build, such as the one with sanitizers. */
export function loadAddon<T>(name: string): T {
  const directory = process.env.PREREG_ADDON_DIR || fileURLToPath(new URL('../../build/Release', import.meta.url));
  return createRequire(import.meta.url)(resolve(directory, `${name}.node`));
}

export function firstLineOf(thrown: unknown): string {
  return String((thrown as Error).message).split('\n')[0];
}
