import { defineConfig } from 'vitest/config';

const shared = {
  pool: 'forks',
  execArgv: ['--expose-gc'],
  // Tests exercise the files that are published, as Node loads them.
  server: { deps: { external: [/\/dist\//] } },
};

// It counts all partitions and unloads the module, so it cannot share a process with other tests' mappings.
const MODULE_TEST = 'test/device/kmod.test.js';

function project(name, options) {
  return { test: { ...shared, name, include: [`test/${name}/**/*.test.js`], ...options } };
}

export default defineConfig({
  test: {
    projects: [
      project('host', { testTimeout: 60_000, hookTimeout: 60_000 }),
      project('tooling', { testTimeout: 300_000, hookTimeout: 300_000 }),
      project('module', { include: [MODULE_TEST], testTimeout: 180_000 }),
      // The guest is emulated, so starting a process or transforming a file there takes seconds.
      project('device', {
        exclude: [MODULE_TEST],
        testTimeout: 180_000,
        hookTimeout: 180_000,
        isolate: false,
        fileParallelism: false,
        maxWorkers: 1,
        sequence: { groupOrder: 1 },
      }),
    ],
  },
});
