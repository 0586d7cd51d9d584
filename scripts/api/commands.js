import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** The entries under one heading of a command's help, each as its term and its description. */
function entries(help, heading) {
  const [, section = ''] = help.match(new RegExp(`^${heading}:\\n((?:  .*\\n)+)`, 'm')) ?? [];
  return section
    .split(/^ {2}(?=\S)/m)
    .slice(1)
    .map((entry) => entry.trim().split(/\s{2,}/))
    .map(([term, ...description]) => ({ term, description: description.join(' ') }));
}

/** Prose may change freely, but not what a flag accepts or assumes. */
function describe({ term, description }) {
  return [`  ${term}`, ...(description.match(/\((choices|default):.*\)$/) ?? []).slice(0, 1)].join(' ');
}

async function record(path) {
  const { stdout: help } = await promisify(execFile)(process.execPath, ['dist/cli/main.js', ...path, '--help']);
  const usage = help.match(/^Usage: (.*)/m)[1];
  const inputs = [...entries(help, 'Arguments'), ...entries(help, 'Options')].map(describe);
  const names = entries(help, 'Commands').map(({ term }) => term.split(/[ |]/)[0]);
  const children = await Promise.all(names.filter((name) => name !== 'help').map((name) => record([...path, name])));
  return [[usage, ...inputs, ''].join('\n'), ...children].join('\n');
}

/** Every command and flag, read from the help, which is how a user learns them. */
export function recordCommands() {
  return record([]);
}
