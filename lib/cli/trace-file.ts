// The launcher's part in `prereg run --trace`: it joins the ranks' timelines into one file of Chrome's trace format.
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { native } from '../base/errors.js';
import { OutputFile } from './output-file.js';

function* eventsOf(directory: string, size: number): Generator<string> {
  yield '{"displayTimeUnit":"ns","traceEvents":[\n';
  for (let rank = 0; rank < size; rank++) {
    const path = join(directory, String(rank));
    const lines = existsSync(path) ? readFileSync(path, 'utf8') : '';
    // A rank that was killed may have left half a line.
    yield lines.slice(0, lines.lastIndexOf('\n') + 1).replaceAll('\n', ',\n');
    yield JSON.stringify({ pid: rank, ph: 'M', name: 'process_name', args: { name: `rank ${rank}` } });
    yield rank < size - 1 ? ',\n' : '\n]}\n';
  }
}

/** Runs a job whose ranks write into a directory, and then writes the file, however the job has ended. */
export async function withTraceFile<T>(path: string, size: number, run: (directory: string) => Promise<T>): Promise<T> {
  const file = new OutputFile('--trace', path, '.json');
  file.requireWritable();
  const directory = native(() => mkdtempSync(join(tmpdir(), 'prereg-trace-')));
  try {
    const result = await run(directory);
    file.write(eventsOf(directory, size));
    return result;
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
