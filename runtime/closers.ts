/** Starts something in steps, and undoes them in reverse: at once if a step fails, or else on `close`. */
export async function closingOnFailure<T>(
  start: (onClose: (closer: () => unknown) => void) => Promise<T>,
): Promise<{ value: T; close(): Promise<void> }> {
  const closers: (() => unknown)[] = []
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer()
  }
  try {
    return { value: await start((closer) => closers.push(closer)), close }
  } catch (error) {
    await close()
    throw error
  }
}
