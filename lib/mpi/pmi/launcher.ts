/** A rank's line to whatever started the job. It keeps Node alive only while a call waits. */
export interface Launcher {
  readonly rank: number;
  readonly size: number;

  /** Whether all ranks are known to be on one host. Before `publish`, a launcher may not know. */
  isOneHost(): Promise<boolean>;
  /**
   * Publishes this rank's card, of at most 600 ASCII characters, and waits until every rank has. If that is given
   * up, it rejects with ERR_TIMEOUT or ERR_ABORTED, naming the missing ranks.
   */
  publish(card: string, timeoutMs: number, signal?: AbortSignal): Promise<void>;
  /** After `publish`. It may be called while a barrier waits, but may then have to wait for it. */
  cardOf(rank: number): Promise<string>;
  /** After `publish`. Ranks on one host have the same number. */
  hostOf(rank: number): number;
  barrier(): Promise<void>;
  /** Asks the launcher to end the whole job with this status. It works in an `exit` handler, and never throws. */
  abort(status: number, message: string): void;
  /** Tells the launcher that this rank ends on purpose. */
  close(): Promise<void>;
}
