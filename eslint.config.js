import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

// A folder may import only from the layers before its own.
const layers = [
  ['codec', 'ports'],
  ['crypto'],
  ['bft'],
  ['partitions'],
  ['response-models'],
  ['byzcast'],
  ['config'],
  ['wire'],
  ['replica', 'client'],
  ['observer'],
  ['net', 'storage'],
  ['runtime'],
  ['sim'],
  ['bench', 'dashboard'],
  ['cli'],
]
const withoutIo = [
  'codec',
  'ports',
  'bft',
  'partitions',
  'response-models',
  'byzcast',
  'wire',
  'replica',
  'client',
  'observer',
]

const layering = layers.flatMap((layer, depth) =>
  layer.map((folder) => {
    const later = layers.slice(depth).flat()
    const forbidden = later.filter((other) => other !== folder).map((other) => `../${other}/*`)
    const patterns =
      forbidden.length > 0 ? [{ group: forbidden, message: 'That folder is a later layer.' }] : []
    const pure = withoutIo.includes(folder)
    if (pure) patterns.push({ group: ['node:*', 'libp2p', 'lmdb'], message: 'Protocol code does no I/O.' })
    return {
      files: [`${folder}/**/*.ts`],
      rules: {
        'no-restricted-imports': ['error', { patterns }],
        'no-restricted-globals': pure
          ? ['error', 'setTimeout', 'setInterval', 'setImmediate', 'process']
          : 'off',
      },
    }
  }),
)

export default defineConfig(
  { ignores: ['dist/', 'coverage/', 'test/fixtures/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }] } },
  {
    files: ['**/*.ts'],
    ignores: ['test/**', '**/*.test.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // Commands are named by their methods, as in `callOut(effect, input, this.next)`.
      '@typescript-eslint/unbound-method': 'off',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  { files: ['scripts/**/*.js'], languageOptions: { globals: globals.node } },
  layering,
)
