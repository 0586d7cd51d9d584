export const LATE = Symbol('late');

/** Stops waiting for `work` after the timeout, or at the signal. It keeps Node alive no longer than `work` takes. */
export async function within<T>(timeoutMs: number, work: Promise<T>, signal?: AbortSignal): Promise<T | typeof LATE> {
  let giveUp = (): void => {};
  const late = new Promise<typeof LATE>((resolve) => {
    giveUp = () => resolve(LATE);
  });
  const timer = setTimeout(giveUp, timeoutMs);
  signal?.addEventListener('abort', giveUp);
  if (signal?.aborted) giveUp();
  try {
    return await Promise.race([work, late]);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', giveUp);
  }
}
