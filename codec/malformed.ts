/** Bytes that are not the canonical encoding of what was expected. */
export class MalformedError extends Error {
  override name = 'MalformedError'
}
