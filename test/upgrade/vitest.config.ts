import { defineConfig } from 'vitest/config'
import base from '../../vitest.config.js'

export default defineConfig({
  ...base,
  test: {
    include: ['test/upgrade/*.test.ts'],
    // Node itself loads the old release, and what is compiled against it.
    server: { deps: { external: [/\/\.releases\//, /\.mjs$/] } },
    // The pauses that are measured must not be another cluster's doing.
    fileParallelism: false,
    testTimeout: 240_000,
    hookTimeout: 60_000,
    reporters: 'verbose',
  },
})
