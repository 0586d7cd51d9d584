// Usage: api.js [--check]
// Writes the record of the public surface (api/) and the reference (docs/api.md), or fails if they are out of date.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { recordCommands } from './api/commands.js';
import { recordDeclarations } from './api/declarations.js';
import { writeReference } from './api/reference.js';

const GENERATORS = {
  'api/declarations.md': recordDeclarations,
  'api/commands.txt': recordCommands,
  'docs/api.md': writeReference,
};

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
process.chdir(join(import.meta.dirname, '..'));
execFileSync('bash', ['scripts/build.sh'], { stdio: 'inherit' });

const { name, exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.entries(exports)
  .filter(([, target]) => target.types)
  .map(([subpath, target]) => ({ specifier: join(name, subpath), declarations: target.types }));

const scratch = mkdtempSync(join(tmpdir(), 'prereg-api-'));
try {
  for (const [file, generate] of Object.entries(GENERATORS)) {
    const text = await generate(entryPoints, scratch);
    if (!check) {
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, text);
    } else if (spawnSync('diff', ['-u', file, '-'], { input: text, stdio: ['pipe', 2, 2] }).status !== 0) {
      console.error(`api: ${file} is out of date. If the change is meant, run: npm run api`);
      process.exitCode = 1;
    }
  }
} finally {
  rmSync(scratch, { recursive: true });
}
