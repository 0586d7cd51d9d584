import { roundDown, roundUp } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import type { Placement, RemoteAccess } from '../memory/backing.js';
import type { DeviceContext } from '../verbs/device-context.js';
import { explainPinning, readMemlock } from '../verbs/memlock.js';
import { accessFlags, Mr } from '../verbs/mr.js';
import type { ProxyRegistrar } from '../verbs/registrar.js';
import type { Answer, Offloader, Request } from './offloader.js';

interface Kept {
  readonly key: Mr;
  readonly bytes: number;
}

/** Registrations that the proxy makes for us. */
export class ProxyKeys implements ProxyRegistrar {
  readonly #context: DeviceContext;
  readonly #offloader: Offloader;
  /** What `register` has returned, by allocation. */
  readonly #kept = new Map<Placement, Set<Kept>>();
  readonly #open = new Set<Mr>();

  constructor(context: DeviceContext, offloader: Offloader) {
    this.#context = context;
    this.#offloader = offloader;
  }

  /** For a region of the partition, at its address in the proxy. It leaves the event loop free. */
  async registerRegion(address: number, bytes: number, access: RemoteAccess): Promise<Mr> {
    try {
      const key = this.#toKey(
        await this.#offloader.call(this.#request(address, bytes, access, address)),
        address,
        access,
      );
      key.ownAddresses = false;
      return key;
    } catch (thrown) {
      throw explainPinning("an LWK's partition", bytes, thrown, { ...readMemlock(), pinned: 0 });
    }
  }

  /** On the program's own pointer, which the proxy reaches through the pseudo mapping. */
  register(address: number, bytes: number, access: RemoteAccess, nicAddress: number = address): Mr {
    try {
      return this.#toKey(
        this.#offloader.callSync(this.#request(address, bytes, access, nicAddress)),
        nicAddress,
        access,
      );
    } catch (thrown) {
      const pinned = roundUp(address + bytes, PAGE) - roundDown(address, PAGE);
      throw explainPinning('a buffer in the proxy', pinned, thrown, readMemlock(this.#offloader.pid));
    }
  }

  grant(address: number, bytes: number, access: RemoteAccess): Mr {
    return this.register(address, bytes, access, this.#context.registrations.freshNicAddress(address, bytes));
  }

  /** Registers until `drop`, or until the allocation is freed. */
  keep(allocation: Placement, address: number, bytes: number, access: RemoteAccess): Mr {
    const key = this.register(address, bytes, access);
    this.#kept.set(allocation, (this.#kept.get(allocation) ?? new Set<Kept>()).add({ key, bytes }));
    return key;
  }

  find(allocation: Placement, address: number, bytes: number, forPeer: boolean): Mr | undefined {
    for (const { key, bytes: length } of this.#kept.get(allocation) ?? []) {
      const covers = address >= key.nicAddress && address + bytes <= key.nicAddress + length;
      if (covers && !(forPeer && key.access === 'none')) return key;
    }
    return undefined;
  }

  drop(allocation: Placement, lkey: number): void {
    const all = this.#kept.get(allocation);
    for (const kept of all ?? []) {
      if (kept.key.lkey !== lkey) continue;
      all?.delete(kept);
      kept.key.close();
    }
  }

  dropAll(allocation: Placement): void {
    const all = this.#kept.get(allocation);
    this.#kept.delete(allocation);
    for (const { key } of all ?? []) key.close();
  }

  /** Revokes every key, also those that operations hold. */
  close(): void {
    this.#kept.clear();
    for (const key of this.#open) key.close();
  }

  #request(address: number, bytes: number, access: RemoteAccess, nicAddress: number): Request {
    return ['ibv_reg_mr', address, bytes, accessFlags(access, this.#context.local.limits.atomics), nicAddress];
  }

  #toKey([handle, lkey, rkey]: Answer, address: number, access: RemoteAccess): Mr {
    const key: Mr = new Mr(this.#context, access, lkey, rkey, address, () => {
      this.#open.delete(key);
      try {
        this.#offloader.callSync(['ibv_dereg_mr', handle, 0]);
      } catch {
        // Only the proxy knows the registration, and only closing the device can end it now.
        this.#offloader.abandon();
      }
    });
    this.#open.add(key);
    return key;
  }
}
