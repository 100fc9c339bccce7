import { builtinModules } from 'node:module'
import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

// A folder may import only from the layers before its own.
const layers = [
  ['base'],
  ['codec'],
  ['crypto'],
  ['bft'],
  ['state'],
  ['partitions'],
  ['response-models'],
  ['byzcast'],
  ['config'],
  ['wire'],
  ['machine'],
  ['replica', 'client'],
  ['observer'],
  ['net', 'storage'],
  ['runtime'],
  ['sim'],
  ['bench', 'dashboard'],
  ['cli'],
]
// Protocol code is every layer up to the observer's, but for the two that hold keys and read files.
const protocol = layers
  .slice(0, layers.findIndex((layer) => layer.includes('observer')) + 1)
  .flat()
  .filter((folder) => folder !== 'crypto' && folder !== 'config')
// Others see only what the index of such a folder exports.
const sealed = ['state', 'machine']

const LATER_LAYER = 'That folder is a later layer.'
const NO_IO = 'Protocol code does no I/O.'
const NO_CLOCK = 'Protocol code is given its time and its random numbers.'
const NO_ASSIGN = 'Assign each field by name, so that the compiler notices when one is renamed.'

/** Matches a relative path into one of these folders, from any depth. It has no slash, as selectors require. */
const into = (folders) => `^(\\.\\.\\x2f)+(${folders.join('|')})\\x2f`

function rulesFor(folder, later) {
  const paths = [{ regex: `${into(sealed)}(?!index\\.js$)`, message: "Import from that folder's index." }]
  if (later.length > 0) paths.push({ regex: into(later), message: LATER_LAYER })
  const syntax = paths.map(({ regex, message }) => ({
    selector: `:matches(ImportExpression, TSImportType) > Literal[value=/${regex}/]`,
    message,
  }))
  if (!protocol.includes(folder)) {
    return {
      'no-restricted-imports': ['error', { patterns: paths }],
      'no-restricted-syntax': ['error', ...syntax],
    }
  }
  const io = {
    regex: `^(node:|@libp2p/|(${[...builtinModules, 'libp2p', 'lmdb'].join('|')})$)`,
    message: NO_IO,
  }
  const names = [
    ...['setTimeout', 'setInterval', 'setImmediate', 'process', 'fetch'].map((name) => ({
      name,
      message: NO_IO,
    })),
    ...['performance', 'crypto'].map((name) => ({ name, message: NO_CLOCK })),
  ]
  return {
    'no-restricted-imports': ['error', { patterns: [...paths, io] }],
    'no-restricted-globals': ['error', { globals: names, checkGlobalObject: true }],
    'no-restricted-properties': [
      'error',
      { object: 'Date', property: 'now', message: NO_CLOCK },
      { object: 'Math', property: 'random', message: NO_CLOCK },
      { object: 'globalThis', property: 'Date', message: NO_CLOCK },
      { object: 'globalThis', property: 'Math', message: NO_CLOCK },
      { object: 'Object', property: 'assign', message: NO_ASSIGN },
    ],
    'no-restricted-syntax': [
      'error',
      ...syntax,
      { selector: 'ImportExpression', message: NO_IO },
      { selector: 'NewExpression[callee.name="Date"][arguments.length=0]', message: NO_CLOCK },
      { selector: 'CallExpression[callee.name="Date"]', message: NO_CLOCK },
    ],
  }
}

const layering = layers.flatMap((layer, depth) =>
  layer.map((folder) => {
    const later = layers
      .slice(depth)
      .flat()
      .filter((other) => other !== folder)
    return { files: [`${folder}/**/*.ts`], rules: rulesFor(folder, later) }
  }),
)

export default defineConfig(
  { ignores: ['dist/', '.releases/', 'coverage/', 'test/fixtures/'] },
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
  // This file takes the clock and random numbers away from commands, so it has to name them.
  {
    files: ['partitions/execution/globals.ts'],
    rules: { 'no-restricted-globals': 'off', 'no-restricted-properties': 'off' },
  },
)
