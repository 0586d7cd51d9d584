import { Timer } from './event-loop.js';

export const LATE = Symbol('late');

/** Stops waiting for `work` after the timeout, or at the signal. It keeps Node alive no longer than `work` takes. */
export async function within<T>(timeoutMs: number, work: Promise<T>, signal?: AbortSignal): Promise<T | typeof LATE> {
  let cancel = (): void => {};
  const late = new Promise<typeof LATE>((resolve) => {
    cancel = () => resolve(LATE);
  });
  const timer = new Timer(cancel, 'keep alive').start(timeoutMs);
  signal?.addEventListener('abort', cancel);
  if (signal?.aborted) cancel();
  try {
    return await Promise.race([work, late]);
  } finally {
    timer.stop();
    signal?.removeEventListener('abort', cancel);
  }
}
