// Node cannot run decorators yet, so they are lowered. That needs vite 7: vite 8 does not lower them.
export default { esbuild: { target: 'es2023' } }
