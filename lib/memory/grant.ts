import type { Key, RemoteAccess } from './backing.js';
import type { Extent } from './extent.js';

/** What a peer needs in order to read or write a buffer. It survives JSON. */
export interface RemoteBuffer {
  /** The key by which a peer reaches it. */
  rkey: number;
  /** Where it begins, as a peer's work request names that. */
  remoteAddress: number;
  /** Its size in bytes. */
  length: number;
}

export interface GrantOptions {
  /** What a peer may do with the grant, whatever the pool allows. `'none'` if left out. */
  remoteAccess?: RemoteAccess;
}

/** A key to one buffer of a pool, until it is closed or the buffer is freed. */
export class Grant {
  /** What the peer passes to its operations. It survives JSON. */
  readonly remote: Readonly<RemoteBuffer>;
  #revoke: (() => void) | undefined;

  /** @internal */
  constructor(remote: RemoteBuffer, revoke: () => void) {
    this.remote = Object.freeze(remote);
    this.#revoke = revoke;
  }

  /** When it returns, no peer reaches the buffer through this grant. */
  close(): void {
    const revoke = this.#revoke;
    this.#revoke = undefined;
    revoke?.();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** The open grants of one pool. Their keys are kept here alone, so none of our own operations can come to use one. */
export class Grants {
  readonly #byExtent = new Map<Extent, Set<Grant>>();

  add(extent: Extent, key: Key, length: number): Grant {
    const siblings = this.#byExtent.get(extent) ?? new Set<Grant>();
    const grant: Grant = new Grant({ rkey: key.rkey, remoteAddress: key.nicAddress, length }, () => {
      siblings.delete(grant);
      if (siblings.size === 0) this.#byExtent.delete(extent);
      key.close();
    });
    this.#byExtent.set(extent, siblings.add(grant));
    extent.published = true;
    return grant;
  }

  revoke(extent: Extent): void {
    const grants = this.#byExtent.get(extent);
    if (grants !== undefined) for (const grant of grants) grant.close();
  }

  revokeAll(): void {
    for (const extent of this.#byExtent.keys()) this.revoke(extent);
  }
}
