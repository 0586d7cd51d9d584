import type { Key, RemoteAccess } from '../memory/backing.js';

const LOCAL_WRITE = 1;
const REMOTE_WRITE = 2;
const REMOTE_READ = 4;
const REMOTE_ATOMIC = 8;
/** One of the optional flags, which libibverbs, the kernel and drivers drop where they lack it. */
export const RELAXED_ORDERING = 1 << 20;

/** The `ibv_access_flags` for memory that we may write ourselves. */
export function accessFlags(access: RemoteAccess, atomics: boolean): number {
  if (access === 'none') return LOCAL_WRITE;
  if (access === 'read') return LOCAL_WRITE | REMOTE_READ;
  return LOCAL_WRITE | REMOTE_READ | REMOTE_WRITE | (atomics ? REMOTE_ATOMIC : 0);
}

export interface KeyIssuer {
  /** Fails every queue pair that has an operation on the key. */
  stopUsersOf(key: Mr): void;
}

/** A registration, and how many operations rely on it. */
export class Mr implements Key {
  uses = 0;
  closed = false;
  /** Whether the NIC's addresses are also our pointers, as all are but those of an LWK's partition. */
  ownAddresses = true;
  readonly #revoke: () => void;

  constructor(
    readonly issuer: KeyIssuer,
    readonly access: RemoteAccess,
    readonly lkey: number,
    readonly rkey: number,
    readonly nicAddress: number,
    revoke: () => void,
  ) {
    this.#revoke = revoke;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    if (this.uses > 0) this.issuer.stopUsersOf(this);
    this.#revoke();
  }
}
