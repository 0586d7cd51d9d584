const TIME_UNITS = ['ns', 'µs', 'ms', 's'];

function threeDigits(value: number): string {
  const rounded = Number(value.toPrecision(3));
  return rounded >= 100 ? rounded.toLocaleString('en-US') : rounded.toPrecision(3);
}

export function formatTime(ns: number): string {
  let value = Number(ns.toPrecision(3));
  let unit = 0;
  for (; value >= 1000 && unit < TIME_UNITS.length - 1; unit++) value /= 1000;
  return `${threeDigits(value)} ${TIME_UNITS[unit]}`;
}

/** In millions of bytes a second, as OSU's benchmarks give it. */
export function formatRate(bytes: number, ns: number): string {
  return `${threeDigits((1000 * bytes) / ns)} MB/s`;
}

export function formatRatio(ratio: number): string {
  return `${threeDigits(ratio)}×`;
}

export function formatPercent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

/** Aligns the first column to the left and the others to the right. */
export function formatTable(rows: readonly (readonly string[])[]): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const align = (cell: string, column: number): string =>
    column === 0 ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => row.map(align).join('  ').trimEnd()).join('\n');
}
