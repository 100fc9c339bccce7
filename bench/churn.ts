/** Work for the processor alone, in a chain that the engine cannot shorten. */
export function churn(seed: number, rounds: number): number {
  let value = seed | 0
  for (let round = 0; round < rounds; round++) value = Math.imul(value ^ (value >>> 15), 0x2c1b3c6d) ^ round
  return value
}
