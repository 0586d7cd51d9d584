import { defineConfig } from 'vitest/config';

const shared = {
  pool: 'forks',
  execArgv: ['--expose-gc'],
  // Tests exercise the files that are published, as Node loads them.
  server: { deps: { external: [/\/dist\//] } },
};

// They count all partitions and unload the module, so they cannot share a process with other tests' mappings.
const MODULE_TESTS = ['test/device/kmod.test.js', 'test/device/lwk-module.test.js'];

// The guest is emulated, so starting a process or transforming a file there takes seconds.
const inGuest = {
  // The ranks of one guest would otherwise share memory.
  env: { PREREG_TRANSPORT: 'verbs' },
  testTimeout: 180_000,
  hookTimeout: 180_000,
  isolate: false,
  fileParallelism: false,
  maxWorkers: 1,
  sequence: { groupOrder: 1 },
};

function project(name, options) {
  return { test: { ...shared, name, include: [`test/${name}/**/*.test.js`], ...options } };
}

export default defineConfig({
  test: {
    projects: [
      project('host', { testTimeout: 60_000, hookTimeout: 60_000 }),
      project('tooling', { testTimeout: 300_000, hookTimeout: 300_000 }),
      project('package', { testTimeout: 600_000, hookTimeout: 600_000 }),
      project('module', { include: MODULE_TESTS, testTimeout: 180_000, fileParallelism: false }),
      project('device', { ...inGuest, exclude: MODULE_TESTS }),
      project('nics', inGuest),
    ],
  },
});
