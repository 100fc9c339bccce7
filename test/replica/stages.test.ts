import { expect, test } from 'vitest'
import { nextStage } from '../../replica/apply/stages.js'

test('an applier gets back to applying only through a new machine', () => {
  const path = ['applying', 'draining', 'damaged', 'fetching', 'fetching', 'starting', 'applying'] as const
  expect(path.reduce(nextStage, 'starting')).toBe('applying')
  for (const stage of ['damaged', 'fetching'] as const) {
    expect(() => nextStage(stage, 'applying')).toThrow(`does not go from ${stage} to applying`)
    expect(() => nextStage(stage, 'draining')).toThrow('broke an invariant')
  }
})
