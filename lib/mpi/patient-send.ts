import type { Deadline } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { formatSize, GiB, KiB } from '../base/size.js';
import type { Span } from '../memory/span.js';
import type { Job } from './job.js';
import type { Envelope } from './link.js';
import { describePending } from './pending.js';

const MAX_ABANDONED_BYTES = 4 * GiB;
/** Each counts as at least this, which bounds their number too. */
const MIN_COUNTED = 16 * KiB;

function tooManyAbandoned(): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `Sends that were given up, and not yet received, take ${formatSize(MAX_ABANDONED_BYTES)}, which is the limit. ` +
      'Such a send still goes to its receiver: receive it there, and do not send it again.',
  );
}

/**
 * A send that can be given up. A peer's read cannot be recalled, so it sends a copy: the caller gets its buffer back
 * at any time, the link survives, and a receiver that comes later gets the bytes as they were.
 */
export function sendPatiently(job: Job, envelope: Envelope, span: Span, deadline: Deadline): Promise<void> {
  return new Promise((resolve, reject) => {
    const { engine, scratch } = job;
    if (job.abandonedBytes >= MAX_ABANDONED_BYTES) throw tooManyAbandoned();
    let counted = 0;
    const copy = scratch.take(span.bytes);
    copy.fill(span);
    copy.pin();
    const stop = deadline.watch(
      () => describePending(engine),
      (error) => {
        stop();
        disown?.();
        counted = Math.max(span.bytes, MIN_COUNTED);
        job.abandonedBytes += counted;
        reject(error);
      },
    );
    const disown = engine.send(envelope, copy, (error) => {
      stop();
      job.abandonedBytes -= counted;
      copy.unpin();
      scratch.giveBack(copy);
      if (error === undefined) resolve();
      else reject(error);
    });
  });
}
