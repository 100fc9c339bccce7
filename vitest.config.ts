import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (file: string): string => fileURLToPath(new URL(file, import.meta.url))

/** These replace globals, or depend on modules that load for the first time. */
const ISOLATED = [
  'test/partitions/{authoring,bodies}.test.ts',
  'test/net/outages.test.ts',
  'test/runtime/*.test.ts',
  'template/*.test.ts',
]

export default defineConfig({
  // Node cannot run decorators, so they must be lowered.
  esbuild: { target: 'es2023' },
  resolve: {
    alias: [
      { find: /^byzgrove$/, replacement: source('index.ts') },
      { find: /^byzgrove\/testing$/, replacement: source('testing.ts') },
    ],
  },
  test: {
    // By default one core is left idle, which on two would halve the speed.
    maxWorkers: '100%',
    // Loading the source anew for each file would take an eighth of the run.
    isolate: false,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    projects: [
      {
        extends: true,
        test: {
          name: 'simulated',
          include: ['test/**/*.test.ts', 'examples/**/*.test.ts'],
          exclude: ['test/processes/**', 'test/upgrade/**', ...ISOLATED],
        },
      },
      { extends: true, test: { name: 'isolated', include: ISOLATED, isolate: true } },
      {
        // Each of these files starts a whole cluster, so only two run at a time, after the rest.
        extends: true,
        test: {
          name: 'processes',
          include: ['test/processes/**/*.test.ts'],
          maxWorkers: 2,
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
})
