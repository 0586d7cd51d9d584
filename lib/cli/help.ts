import { createRequire } from 'node:module';
import { Option } from 'commander';
import { TRANSPORT_CHOICES } from '../mpi/transport/transport.js';

export const MANIFEST: { version: string; description: string } = createRequire(import.meta.url)('../../package.json');

/** The end of a help text, from each command and what it does. */
export function examples(purposes: Record<string, string>): string {
  const width = Math.max(...Object.keys(purposes).map(({ length }) => length));
  const lines = Object.entries(purposes).map(([command, purpose]) => `  ${command.padEnd(width)}  # ${purpose}`);
  return ['', 'Examples:', ...lines].join('\n');
}

export function transportOption(usual: string): Option {
  const description = `how ranks reach each other; if left out, PREREG_TRANSPORT, or else ${usual}`;
  return new Option('--transport <name>', description).choices(TRANSPORT_CHOICES);
}
