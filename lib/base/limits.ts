// This process's limits on descriptors and address space, and what to say when one is in the way.
import { readFileSync, statSync } from 'node:fs';
import { constants } from 'node:os';

const { EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOMEM } = constants.errno;
/** Node has no name for it. */
const ETOOMANYREFS = 109;

/** Empty if the file is missing, or if there is no descriptor to read it with. */
export function readProc(pid: number | 'self', file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'latin1');
  } catch {
    return '';
  }
}

/** The number of one of this process's namespaces, or 0 if it is not known. */
export function ownNamespace(kind: 'net' | 'pid'): number {
  try {
    return statSync(`/proc/self/ns/${kind}`).ino;
  } catch {
    return 0;
  }
}

/** The bytes that `ulimit -v` still allows, or Infinity. */
export function freeAddressSpace(): number {
  const limit = /^Max address space +(\d+)/m.exec(readProc('self', 'limits'))?.[1];
  if (limit === undefined) return Number.POSITIVE_INFINITY;
  return Number(limit) - 1024 * Number(/^VmSize:\s*(\d+) kB/m.exec(readProc('self', 'status'))?.[1] ?? 0);
}

/** Whether a call has failed for want of something that this process or its host may soon have again. */
export function isShortage(errno: number | undefined): boolean {
  return errno === EMFILE || errno === ENFILE || errno === ENOMEM || errno === ENOBUFS || awaitsReader(errno);
}

/** Such a shortage ends when another process reads its sockets. */
export function awaitsReader(errno: number | undefined): boolean {
  return errno === ETOOMANYREFS || errno === EAGAIN;
}

/** Whole sentences, or nothing if no limit is known to be the cause. */
export function remedyFor(errno: number | undefined, verb: string | undefined): string | undefined {
  if (errno === EMFILE) return 'This process is at its limit of descriptors. Close some, or raise `ulimit -n`.';
  if (errno === ENFILE) return 'The host is at its limit of descriptors. Raise the sysctl fs.file-max.';
  if (errno === ETOOMANYREFS) {
    return 'Other ranks have yet to take more descriptors than `ulimit -n` lets one user have on their way. Raise it.';
  }
  if (verb?.startsWith('v8::')) return 'This Node is newer than rdma-prereg. Update the package, or use pool memory.';
  if (errno !== ENOMEM || verb !== 'mmap' || freeAddressSpace() === Number.POSITIVE_INFINITY) return undefined;
  return 'A pool reserves addresses for all of its maxSize. Raise `ulimit -v`, or use a smaller pool.';
}
