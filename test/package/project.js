// A user's project, outside the checkout.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { expect } from 'vitest';
import { ROOT } from '../support/process.js';

/** Without what `npm test` adds, which would lend the project our tools. */
function usersEnvironment(node) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(PREREG_|NODE_PATH$|npm_(package|lifecycle|config_(local_prefix|node_gyp)))/.test(name),
  );
  const path = process.env.PATH.split(delimiter).filter((directory) => !directory.includes('node_modules'));
  return { ...Object.fromEntries(inherited), PATH: [dirname(node), ...path].join(delimiter) };
}

export function succeeded(result) {
  expect(result.status, `${result.error ?? ''}${result.stdout}${result.stderr}`).toBe(0);
  return result.stdout;
}

export class Project {
  // The space is one that a user's path may have.
  directory = mkdtempSync(join(tmpdir(), 'prereg user-'));
  installed = join(this.directory, 'node_modules/rdma-prereg');

  constructor() {
    cpSync(join(ROOT, 'test/package/consumer'), this.directory, { recursive: true });
  }

  run(command, args, { node = process.execPath, env = {}, cwd = this.directory } = {}) {
    return spawnSync(command, args, {
      cwd,
      env: { ...usersEnvironment(node), ...env },
      encoding: 'utf8',
      timeout: 500_000,
    });
  }

  npm(args, options) {
    return succeeded(this.run('npm', [...args, '--prefer-offline', '--no-audit', '--no-fund'], options));
  }

  prereg(args, options) {
    return this.run(join(this.directory, 'node_modules/.bin/prereg'), args, options);
  }

  expectRanksToRun(options) {
    const output = succeeded(this.prereg(['run', '-n', '2', '--transport', 'shm', 'ranks.js'], options));
    expect(output).toContain('3 over shm');
  }

  /** Naming an absent device gives one outcome with or without a NIC, and only libibverbs can tell that it is absent. */
  expectCommandsToWork(options = {}) {
    const absent = { ...options, env: { ...options.env, PREREG_DEVICE: 'absent0' } };
    const { checks } = JSON.parse(this.prereg(['doctor', '--json'], absent).stdout);
    expect(checks[0]).toMatchObject({ name: 'library', status: 'ok' });
    expect(this.prereg(['bench', 'reg'], absent).stderr).toContain('ERR_NO_DEVICE');
    this.expectRanksToRun(options);
  }

  remove() {
    rmSync(this.directory, { recursive: true });
  }
}
