import { SLOT_WORDS } from './segment.js';
import { SharedMemory } from './shared-memory.js';

export const GATES = 4096;

/**
 * Where a rank's neighbours say that they are at work in its pool, and it says what they may work on. A neighbour
 * raises its flag and then looks at the gate; the owner shuts the gate and then looks at the flags. So once the owner
 * has seen the flags down, nothing more can come.
 */
export class Board {
  readonly memory: SharedMemory;
  readonly #words: Int32Array;

  constructor(neighbours: number, peerFd?: number) {
    this.memory = new SharedMemory(4 * (GATES + neighbours * SLOT_WORDS), peerFd);
    this.#words = new Int32Array(this.memory.createBuffer());
  }

  /** A key of 0 shuts it. */
  setGate(gate: number, key: number): void {
    Atomics.store(this.#words, gate, key);
  }

  isOpen(gate: number, key: number): boolean {
    return gate >= 0 && gate < GATES && key !== 0 && Atomics.load(this.#words, gate) === key;
  }

  setAtWork(neighbour: number, atWork: boolean): void {
    Atomics.store(this.#words, GATES + neighbour * SLOT_WORDS, atWork ? 1 : 0);
  }

  isAtWork(neighbour: number): boolean {
    return Atomics.load(this.#words, GATES + neighbour * SLOT_WORDS) !== 0;
  }
}
