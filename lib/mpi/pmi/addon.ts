import { core } from '../../base/core-addon.js';

/** native/core/pmix.h. Each promise has a thread of its own, and does not keep Node alive. */
export interface Pmix {
  /** Loads the first of these libraries that it can, and resolves with the rank. */
  init(paths: readonly string[]): Promise<[string]>;
  put(key: string, text: string): Promise<[]>;
  /** With `exchange`, what each rank has put becomes visible to all. */
  fence(exchange: boolean): Promise<[]>;
  get(key: string, firstRank: number, ranks: number): Promise<string[]>;
  publish(name: string): Promise<[]>;
  /** Resolves with the name if it is published, or else with nothing. */
  lookup(name: string): Promise<string[]>;
  finalize(): Promise<[]>;
  abort(status: number, message: string, atExit: boolean): void;
  leaveAtExit(): void;
}

interface LaunchAddon {
  readonly pmix: Pmix;
  /** native/core/at_exit.h. Each step is a line to send, or null to wait for one. */
  sendAtExit(fd: number, steps: readonly (string | null)[]): void;
}

export function addon(): LaunchAddon {
  return core() as unknown as LaunchAddon;
}
