import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (file: string): string => fileURLToPath(new URL(file, import.meta.url))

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
    testTimeout: 60_000,
    hookTimeout: 60_000,
    projects: [
      {
        extends: true,
        test: {
          name: 'simulated',
          include: ['test/**/*.test.ts', 'examples/**/*.test.ts', 'template/*.test.ts'],
          exclude: ['test/processes/**'],
        },
      },
      {
        // Each of these files starts a whole cluster, so they run one at a time, after the rest.
        extends: true,
        test: {
          name: 'processes',
          include: ['test/processes/**/*.test.ts'],
          fileParallelism: false,
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
})
