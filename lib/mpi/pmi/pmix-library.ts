// Where libpmix may be. Sites often build their own beside the launcher, and leave it off the loader's path.
import { existsSync, readdirSync, readlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readProc } from '../../base/limits.js';

export const LIBRARY = 'libpmix.so.2';
/** Shells and wrappers may stand between the launcher and us. */
const MAX_ANCESTORS = 8;
const PREFIXES = ['/opt/pmix', '/usr/local/pmix', '/usr/local'];

function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

function ancestors(): number[] {
  const found: number[] = [];
  for (let pid = process.ppid; pid > 1 && found.length < MAX_ANCESTORS; ) {
    found.push(pid);
    pid = Number(/^PPid:\s*(\d+)/m.exec(readProc(pid, 'status'))?.[1]);
  }
  return found;
}

function mappedBy(pid: number): string[] {
  return /\/.*\/libpmix\.so\.2[.\d]*$/m.exec(readProc(pid, 'maps')) ?? [];
}

function prefixOf(pid: number): string[] {
  return orElse([], () => [dirname(dirname(readlinkSync(`/proc/${pid}/exe`)))]);
}

/** A site may keep several versions under one directory. The newest comes first. */
function withVersions(prefix: string): string[] {
  const versions = orElse([], () => readdirSync(prefix)).filter((name) => /\d/.test(name));
  versions.sort((one, other) => other.localeCompare(one, 'en', { numeric: true }));
  return [prefix, ...versions.map((version) => join(prefix, version))];
}

function librariesUnder(prefixes: readonly string[]): string[] {
  return prefixes.flatMap((prefix) => ['lib', 'lib64'].map((lib) => join(prefix, lib, LIBRARY))).filter(existsSync);
}

/**
 * In the order in which to try them: the launcher's own, then the system's, then the usual places. Slurm's daemon is
 * root's, so its own stays hidden from other users.
 */
export function libraryPaths(env: NodeJS.ProcessEnv, prefixes: readonly string[] = PREFIXES): string[] {
  if (env.PREREG_PMIX_LIBRARY) return [env.PREREG_PMIX_LIBRARY];
  const parents = ancestors();
  const named = env.OMPI_LIBDIR_LOC ? [join(env.OMPI_LIBDIR_LOC, LIBRARY)] : [];
  const own = [...parents.flatMap(mappedBy), ...named].filter(existsSync);
  return [
    ...new Set([...own, LIBRARY, ...librariesUnder([...parents.flatMap(prefixOf), ...prefixes.flatMap(withVersions)])]),
  ];
}
