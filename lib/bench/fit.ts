import { isUnavailable } from './measure.js';

/** Gives what was made, or throws the host's refusal if that had to be too small for buffers of `bytes`. */
export type Fitted<T> = (bytes: number) => T;

/** Makes one thing for the largest of `sizes` that the host allows. */
export async function fitLargest<T>(
  sizes: readonly number[],
  make: (largestBuffer: number) => Promise<T>,
): Promise<Fitted<T>> {
  let refusal: Error | undefined;
  for (const largest of sizes.toReversed()) {
    try {
      const made = await make(largest);
      return (bytes) => {
        if (bytes > largest) throw refusal;
        return made;
      };
    } catch (thrown) {
      if (!isUnavailable(thrown)) throw thrown;
      refusal = thrown;
    }
  }
  return () => {
    throw refusal;
  };
}
