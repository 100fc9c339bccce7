// libp2p calls Promise.withResolvers, which Node 20 lacks. Without it every dial ends in ECONNRESET.
if (!('withResolvers' in Promise)) {
  Object.defineProperty(Promise, 'withResolvers', {
    configurable: true,
    writable: true,
    value(this: PromiseConstructor): object {
      let settlers = {}
      const promise = new this((resolve, reject) => {
        settlers = { resolve, reject }
      })
      return { promise, ...settlers }
    },
  })
}

export {}
