import { constants, hostname } from 'node:os';
import { RdmaError, toRdmaError } from '../base/errors.js';
import { readProc } from '../base/limits.js';
import { formatSize, KiB } from '../base/size.js';

/** In bytes, with `Infinity` for no limit. */
export interface Memlock {
  /** The limit in force. */
  limit: number;
  /** How far the user may raise it. */
  hardLimit: number;
  pinned: number;
  /** Whether the kernel lets this process pin past its limit. */
  exempt: boolean;
}

export const MEMLOCK_REMEDIES: readonly string[] = [
  'In a shell: `ulimit -l unlimited`, if the hard limit allows it.',
  'For logins: add `USER - memlock unlimited` to /etc/security/limits.conf with your user name, and log in again.',
  'For a systemd service: `LimitMEMLOCK=infinity`.',
  'For Docker: `--ulimit memlock=-1:-1`.',
];

const CAP_IPC_LOCK = 1n << 14n;
const INITIAL_USER_NAMESPACE = /^\s*0\s+0\s+4294967295\s*$/;

function toLimit(text: string | undefined): number {
  return text === undefined || text === 'unlimited' ? Number.POSITIVE_INFINITY : Number(text);
}

/** Takes the texts of `limits`, `status` and `uid_map` in /proc/self. */
export function parseMemlock(limits: string, status: string, uidMap: string): Memlock {
  const [, soft, hard] = /^Max locked memory +(\S+) +(\S+)/m.exec(limits) ?? [];
  const capabilities = BigInt(`0x${/^CapEff:\s*([0-9a-f]+)/m.exec(status)?.[1] ?? 0}`);
  return {
    limit: toLimit(soft),
    hardLimit: toLimit(hard),
    pinned: Number(/^VmPin:\s*(\d+) kB/m.exec(status)?.[1] ?? 0) * KiB,
    // The root of a rootless container shows the capability, but it counts only in the initial namespace.
    exempt: (capabilities & CAP_IPC_LOCK) !== 0n && (uidMap === '' || INITIAL_USER_NAMESPACE.test(uidMap)),
  };
}

/** A kernel without user namespaces has no `uid_map`. */
export function readMemlock(pid: number | 'self' = 'self'): Memlock {
  return parseMemlock(readProc(pid, 'limits'), readProc(pid, 'status'), readProc(pid, 'uid_map'));
}

function exactly(bytes: number): string {
  const short = formatSize(bytes);
  return short.endsWith(' B') ? `${bytes} bytes` : `${short} (${bytes} bytes)`;
}

let ownRank: number | undefined;

/** Hosts differ in their limits, so from now on an error says whose it is. */
export function nameRankInMemlockErrors(rank: number): void {
  ownRank = rank;
}

/** The error to report when a call that pins `bytes` for `what` has thrown. */
export function explainPinning(what: string, bytes: number, thrown: unknown, memlock: Memlock): RdmaError {
  const error = toRdmaError(thrown);
  const { code, errno, verb } = error;
  // The kernel answers ENOMEM above the limit, and EPERM if the limit is zero.
  const refused = code === 'ERR_SYSTEM' && (errno === constants.errno.ENOMEM || errno === constants.errno.EPERM);
  if (!refused || memlock.exempt || memlock.limit === Number.POSITIVE_INFINITY) return error;
  const cannot = ownRank === undefined ? 'Cannot' : `Rank ${ownRank} on ${hostname()} cannot`;
  return new RdmaError(
    'ERR_MEMLOCK',
    `${cannot} pin ${exactly(bytes)} for ${what}: the memlock limit is ${exactly(memlock.limit)}, with ` +
      `${exactly(memlock.pinned)} pinned already (${error.message}). Raise the limit. ${MEMLOCK_REMEDIES.join(' ')}`,
    { errno, verb, rank: ownRank },
  );
}

/** Runs a call into the addon that pins `bytes` for `what`, such as 'a completion queue'. */
export function pinning<T>(what: string, bytes: number, call: () => T): T {
  try {
    return call();
  } catch (thrown) {
    throw explainPinning(what, bytes, thrown, readMemlock());
  }
}
