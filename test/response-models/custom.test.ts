import { application, command, multicast, range, Refusal, type ResponseModel, table, context } from 'byzgrove'
import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'

/** The k highest scores. No more than k travel up any edge. */
const topK: ResponseModel<number[], string> = {
  name: 'top-k',
  lift: (scores, _partition, { args }) => highest(scores as number[], args[0] as number),
  combine: (lists, { args }) => highest(lists.flat(), args[0] as number),
  finish: (scores) => scores.join(' > '),
}
/** A model built on another, to which it hands a changed command. */
const renamed: ResponseModel<number[], string> = {
  ...topK,
  name: 'renamed',
  lift: (scores, partition, command) => topK.lift(scores, partition, { ...command, name: 'other' }),
}
const highest = (scores: number[], k: number) => scores.toSorted((a, b) => b - a).slice(0, k)

@application({ name: 'scores', version: 1, models: [topK, renamed] })
class Scores {
  scores = table<number>('scores')

  @command({ writes: (player) => [player] })
  score(player: string, points: number): void {
    this.scores.set(player, points)
  }

  @multicast({ reads: () => [range()] })
  all(_k: number): number[] {
    return Array.from(this.scores.entries(), ([, points]) => points)
  }

  @multicast({ writes: () => [range()] })
  reset(): void {
    for (const [player] of [...this.scores.entries()]) this.scores.delete(player)
    if (context().partition === 'b') throw new Refusal('not-here')
  }
}

async function scored() {
  const cluster =
    'name: scores\npartitioning: range\ntree: { a: { children: { b: { from: h, children: { c: { from: q } } } } } }'
  const client = (await simulate(Scores, { cluster })).client()
  for (const [player, points] of Object.entries({ ann: 5, bob: 40, ida: 30, joe: 1, rex: 50, zoe: 2 }))
    await client.call.score(player, points)
  return client
}

test('a fourth model, written against the public interface, runs at every level', async () => {
  expect(await (await scored()).using(topK).all(3)).toBe('50 > 40 > 30')
})

test('a copy of the command keeps its arguments', async () => {
  expect(await (await scored()).using(renamed).all(2)).toBe('50 > 40')
})

test('a model that the application does not list is refused by name', async () => {
  await expect((await scored()).using({ ...topK, name: 'other' }).all(3)).rejects.toMatchObject({
    code: 'unknown-model',
  })
})

test('models A and B give every part, and a confirmation gives only the partitions', async () => {
  const client = await scored()
  const direct = []
  for await (const part of client.direct.all(0)) direct.push(part)
  const parts = [
    { partition: 'a', result: [5, 40] },
    { partition: 'b', result: [30, 1] },
    { partition: 'c', result: [50, 2] },
  ]
  expect(direct.toSorted((a, b) => a.partition.localeCompare(b.partition))).toEqual(parts)
  expect(await client.concat.all(0)).toEqual(parts)
  expect(await client.confirm.all(0)).toEqual([{ partition: 'a' }, { partition: 'b' }, { partition: 'c' }])
})

test("a throw undoes one partition's share alone, and the caller learns which", async () => {
  const client = await scored()
  await expect(client.call.reset()).rejects.toMatchObject({
    code: 'not-here',
    failures: [{ partition: 'b' }],
  })
  expect((await client.concat.all(0)).map(({ result }) => result)).toEqual([[], [30, 1], []])
})
