import { type AddressRange, core } from '../../base/core-addon.js';
import { native } from '../../base/errors.js';
import { roundUp } from '../../base/size.js';

/** A memfd that two processes map. */
export class SharedMemory {
  readonly address: number;
  readonly bytes: number;
  /** If it is ours, until `closeDescriptor`. */
  readonly fd: number;
  readonly #range: AddressRange;

  /** Makes a zeroed one, or maps a peer's. */
  constructor(bytes: number, peerFd?: number) {
    const mapped = roundUp(bytes, core().pageSize);
    const range = native(() => new (core().AddressRange)(mapped));
    this.#range = range;
    this.address = range.address;
    this.bytes = bytes;
    try {
      if (peerFd !== undefined) native(() => range.mapSealed(range.address, mapped, peerFd));
      this.fd = peerFd === undefined ? native(() => range.mapMemfd(range.address, mapped)).fd : -1;
    } catch (thrown) {
      range.close();
      throw thrown;
    }
  }

  /** The memory then stays mapped until this buffer is collected. */
  createBuffer(): ArrayBuffer {
    return native(() => this.#range.createBuffer(this.address, this.bytes, 0, 0));
  }

  closeDescriptor(): void {
    this.#range.closeDescriptors(0);
  }

  close(): void {
    this.#range.close();
  }
}
