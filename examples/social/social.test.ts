import { simulate } from 'byzgrove/testing'
import { expect, test } from 'vitest'
import Social, { newestFirst } from './social.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

test('a timeline is merged and followed up by the caller under B, and by the cluster under C', async () => {
  const simulation = await simulate(Social, { cluster })
  const social = simulation.client()
  for (const [author, topic] of [
    ['bob', 'bees'],
    ['zoe', 'rain'],
    ['ann', 'rain'],
    ['pat', 'bees'],
    ['zoe', 'bees'],
  ]) {
    await social.call.post(author, topic)
    await simulation.advance(10)
  }

  const posts = newestFirst((await social.concat.timeline(['ann', 'zoe'])).map(({ result }) => result))
  const recommended = (await social.concat.recommend(posts)).flatMap(({ result }) => result.recommended)
  expect(posts.map(({ author, topic }) => `${author}: ${topic}`)).toEqual([
    'zoe: bees',
    'ann: rain',
    'zoe: rain',
  ])
  expect(recommended).toEqual(['bob', 'pat'])

  expect(await social.call.timeline(['ann', 'zoe'])).toEqual({ posts, recommended })
})
