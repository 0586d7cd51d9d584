import { invalid } from '../base/arguments.js';
import type { RemoteAccess } from '../memory/backing.js';
import type { Registration } from '../memory/pool.js';
import { byteLengthOf, isResizable, requireView } from '../memory/views.js';
import type { DeviceContext } from './device-context.js';

/** One real `ibv_reg_mr`. It holds its array until it is closed. */
export class MemoryRegion implements Registration {
  /** The key by which our own NIC reaches it. */
  readonly lkey: number;
  /** The key by which a peer reaches it. */
  readonly rkey: number;
  /** Always 0, since the region holds this buffer alone. */
  readonly offset: number = 0;
  /** Where it begins, as a peer's work request names that. */
  readonly remoteAddress: number;
  /** Its size in bytes. */
  readonly length: number;
  #release: (() => void) | undefined;

  /** @internal */
  constructor(context: DeviceContext, view: ArrayBufferView, access: RemoteAccess) {
    const extent = requireView('buffer', view);
    if (isResizable(view)) throw invalid('buffer', 'a view of a buffer that cannot be resized', view);
    if (byteLengthOf(view) === 0) throw invalid('buffer', 'a view of one byte or more', view);
    context.requireOpen();

    const registered = context.registrations.registerView(view, access);
    const unshare = context.registrations.share(view, registered);
    const { key, region } = registered;
    this.lkey = key.lkey;
    this.rkey = key.rkey;
    this.remoteAddress = key.nicAddress;
    this.length = region.length;

    // The addon holds the memory. The pin stops the reuse of pool memory that is freed meanwhile.
    extent?.pin();
    context.children.add(this);
    this.#release = () => {
      unshare();
      key.close();
      context.children.delete(this);
      extent?.unpin();
    };
  }

  /** Revokes the keys, and fails any queue pair that is still at work on this memory. */
  close(): void {
    const release = this.#release;
    this.#release = undefined;
    release?.();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
