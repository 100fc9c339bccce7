import { simulate } from 'byzgrove/testing'
import { expect, onTestFinished, test } from 'vitest'
import { serve } from '../serve.js'
import News from './news.js'

const cluster = `${import.meta.dirname}/cluster.yaml`

test('headlines come unchecked under B, and filtered by the validator under C', async () => {
  const validator = await serve((_path, headlines) => headlines.map((each) => !each.includes('cheese')))
  onTestFinished(validator.close)
  process.env.VALIDATOR_URL = validator.url
  const news = (await simulate(News, { cluster })).client()
  await news.call.publish('daily', 'moon is made of cheese')
  await news.call.publish('daily', 'tides turn')
  await news.call.publish('weekly', 'moon is full tonight')

  expect(await news.concat.search('moon')).toEqual([
    { partition: 'east', result: ['moon is made of cheese'] },
    { partition: 'west', result: ['moon is full tonight'] },
  ])
  expect(await news.call.search('moon')).toEqual(['moon is full tonight'])
})
