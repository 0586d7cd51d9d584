/** The most ranges that one offloaded call can carry. */
const CAPACITY = 64;

/** The ranges that the program has unmapped and the proxy has not: sorted, merged and bounded. */
export class UnmapQueue {
  /** The start and the end of each range. */
  readonly bounds = new Float64Array(2 * CAPACITY);
  length = 0;
  /** There were too many ranges, so the proxy is to clear its whole pseudo mapping. */
  overflowed = false;

  add(address: number, bytes: number): void {
    if (this.overflowed) return;
    const { bounds } = this;
    const end = address + bytes;
    // The ranges from `first` up to `last` touch the new one.
    let first = 0;
    while (first < this.length && bounds[2 * first + 1] < address) first++;
    let last = first;
    while (last < this.length && bounds[2 * last] <= end) last++;

    if (first === last && this.length === CAPACITY) {
      this.length = 0;
      this.overflowed = true;
      return;
    }
    const mergedStart = first < last ? Math.min(address, bounds[2 * first]) : address;
    const mergedEnd = first < last ? Math.max(end, bounds[2 * last - 1]) : end;
    bounds.copyWithin(2 * first + 2, 2 * last, 2 * this.length);
    bounds[2 * first] = mergedStart;
    bounds[2 * first + 1] = mergedEnd;
    this.length += 1 - (last - first);
  }

  clear(): void {
    this.length = 0;
    this.overflowed = false;
  }
}
