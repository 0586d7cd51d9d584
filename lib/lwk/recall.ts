import type { RdmaError } from '../base/errors.js';

/** How the steps of one file call learn that its caller has given up. */
export class Recall {
  /** Set by a step while it waits its turn, and so can still be withdrawn. */
  withdraw: ((error: RdmaError) => void) | undefined = undefined;
  /** Whether any step has gone to the proxy. */
  reachedProxy = false;
  error: RdmaError | undefined = undefined;

  cancel(error: RdmaError): void {
    this.error = error;
    this.withdraw?.(error);
  }

  requireWanted(): void {
    if (this.error !== undefined) throw this.error;
  }
}
