import type { Patience } from '../base/patience.js';
import type { Span } from '../memory/span.js';
import type { Job } from './job.js';
import type { Envelope } from './link.js';
import { describePending } from './pending.js';

/**
 * A send that can be given up. A peer's read cannot be recalled, so it sends a copy: the caller gets its buffer back
 * at any time, the link survives, and a receiver that comes later gets the bytes as they were.
 */
export function sendPatiently(
  { engine, scratch }: Job,
  envelope: Envelope,
  span: Span,
  patience: Patience,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const copy = scratch.take(span.bytes);
    copy.fill(span);
    copy.pin();
    const stop = patience.watch(
      () => describePending(engine),
      (error) => {
        stop();
        disown?.();
        reject(error);
      },
    );
    const disown = engine.send(envelope, copy, (error) => {
      stop();
      copy.unpin();
      scratch.giveBack(copy);
      if (error === undefined) resolve();
      else reject(error);
    });
  });
}
