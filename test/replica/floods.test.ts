import { expect, test } from 'vitest'
import { encode } from '../../codec/index.js'
import { requestCodec } from '../../state/transfer-messages.js'
import { decodeMessage, encodeMessage } from '../../wire/index.js'
import { Counters, startCluster } from './support.js'

test('a member gets few answers a tick to a flood of cheap questions', async () => {
  const { world, change, until, reportOf } = startCluster(Counters)
  const [server, asker] = [world.host('main-0'), world.host('main-1')]
  const { f, replicas } = server.replica.epochs.committee.membership
  await change('main', { kind: 'members', group: 'main', epoch: 1, f, replicas })
  await until('the epoch has begun', () => reportOf('main-0').epoch === 1)
  const answers = []
  server.interceptor = { outgoing: (_, bytes) => void answers.push(decodeMessage(bytes).kind) }

  const status = { kind: 'status', view: 0, active: true, wish: 0, decided: 0, stable: 0 }
  for (const [question, answer] of [
    [{ kind: 'ask-handover', group: 'main', epoch: 0 }, 'handover'],
    [{ kind: 'announce', group: 'main', epoch: 0, versions: [1] }, 'handover'],
    [{ kind: 'consensus', epoch: 0, message: status }, 'handover'],
    [
      { kind: 'state-request', request: encode(requestCodec, { position: 0, records: [] }) },
      'state-response',
    ],
  ]) {
    server.replica.tick()
    answers.length = 0
    for (let count = 0; count < 100; count++) server.replica.receive(asker.address, encodeMessage(question))
    expect(answers, question.kind).toEqual(Array(16).fill(answer))
  }
})
