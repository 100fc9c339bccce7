/** The parser. To import it, Node would first scan all its text for exports, which takes far longer than to run it. */
import { createRequire } from 'node:module'
import type * as babel from '@babel/parser'

// scripts/bundle.js drops this line, to bundle the parser.
const require = createRequire(import.meta.url)

export const { parse } = require('@babel/parser') as typeof babel
