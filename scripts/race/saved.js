// The records of earlier races, as `--json` saved them.
import { readFileSync } from 'node:fs';

export function readRace(file) {
  const text = readFileSync(file, 'utf8');
  try {
    const { machine, records } = JSON.parse(text);
    if (machine instanceof Object && Array.isArray(records)) return { machine, records };
  } catch {
    // A race that was interrupted leaves its file empty.
  }
  throw new Error(`${file} is not the --json file of a race that ended`);
}

/**
 * Each size of a suite comes whole from the last race that has it, since only the rounds of one race can be paired.
 * A record without a size, such as a failure, stays until a later race has replaced all of its suite's sizes.
 */
export function mergeRecords(races) {
  return races.reduce((earlier, later) => {
    const ranAgain = (record) => later.some(({ suite }) => suite === record.suite);
    const replaced = (record) => later.some(({ suite, bytes }) => suite === record.suite && bytes === record.bytes);
    const sized = earlier.filter((record) => record.bytes !== undefined && !replaced(record));
    const stays = (record) => !ranAgain(record) || sized.some(({ suite }) => suite === record.suite);
    return [...sized, ...earlier.filter((record) => record.bytes === undefined && stays(record)), ...later];
  }, []);
}
