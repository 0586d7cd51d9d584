import { defineConfig } from 'vitest/config';

const shared = {
  pool: 'forks',
  execArgv: ['--expose-gc'],
  // Tests exercise the files that are published, as Node loads them.
  server: { deps: { external: [/\/dist\//] } },
};

function project(name, options) {
  return { test: { ...shared, name, include: [`test/${name}/**/*.test.js`], ...options } };
}

export default defineConfig({
  test: {
    projects: [
      project('host', { testTimeout: 60_000, hookTimeout: 60_000 }),
      project('tooling', { testTimeout: 300_000, hookTimeout: 300_000 }),
      // The guest is emulated, so starting a process or transforming a file there takes seconds.
      project('device', {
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
