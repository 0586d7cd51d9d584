import { randomUUID } from 'node:crypto';
import {
  accessSync,
  appendFileSync,
  constants,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { invalid, show } from '../base/arguments.js';
import { type ErrorCode, RdmaError } from '../base/errors.js';
import { stopCleanlyOnSignals } from './signals.js';

/** A file that appears whole or not at all. */
export class OutputFile {
  /** The extension keeps a forgotten name, as in `--plot --json`, from becoming a file. */
  constructor(
    argument: string,
    readonly path: string,
    extension: '.svg' | '.html' | '.json',
  ) {
    if (!path.toLowerCase().endsWith(extension)) throw invalid(argument, `a file name that ends in ${extension}`, path);
  }

  /** Makes a trial write, since permissions do not tell of a full or special file system. */
  requireWritable(): void {
    this.#withDraft('ERR_INVALID_ARGUMENT', ['\n'], () => {});
  }

  write(text: string | Iterable<string>): void {
    stopCleanlyOnSignals();
    this.#withDraft('ERR_SYSTEM', typeof text === 'string' ? [text] : text, renameSync);
  }

  /** A link is followed, and stays a link. */
  #target(): string {
    const existing = statSync(this.path, { throwIfNoEntry: false });
    if (existing === undefined) return this.path;
    if (!existing.isFile()) throw new Error('it is not a regular file');
    accessSync(this.path, constants.W_OK);
    return realpathSync(this.path);
  }

  #withDraft(code: ErrorCode, pieces: Iterable<string>, use: (draft: string, target: string) => void): void {
    try {
      const target = this.#target();
      const draft = join(dirname(target), `.prereg-${randomUUID()}`);
      try {
        writeFileSync(draft, '', { flag: 'wx' });
        for (const piece of pieces) appendFileSync(draft, piece);
        use(draft, target);
      } finally {
        rmSync(draft, { force: true });
      }
    } catch (thrown) {
      const { errno = 0, message } = thrown as NodeJS.ErrnoException;
      const cause = getSystemErrorMap().get(errno)?.[1] ?? message;
      const remedy = 'Name a file in a directory that you can write.';
      throw new RdmaError(code, `Cannot write ${show(this.path)}: ${cause}. ${remedy}`, { cause: thrown });
    }
  }
}
