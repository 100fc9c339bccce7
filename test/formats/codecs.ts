import { batchCodec, consensusMessageCodec, evidenceCodec } from '../../bft/index.js'
import { itemCodec, unsettledCodec } from '../../byzcast/index.js'
import { taskCodec } from '../../machine/agenda/index.js'
import { directoryCodec } from '../../machine/directory.js'
import { answerCodec as welcomeCodec, helloCodec } from '../../net/hello.js'
import { planCodec } from '../../partitions/index.js'
import { answerCodec } from '../../response-models/index.js'
import { entryCodec, messageCodec, requestCodec, signedChangeCodec, summaryCodec } from '../../wire/index.js'

export const CODECS = {
  hello: helloCodec,
  welcome: welcomeCodec,
  message: messageCodec,
  consensus: consensusMessageCodec,
  batch: batchCodec,
  evidence: evidenceCodec,
  entry: entryCodec,
  request: requestCodec,
  answer: answerCodec,
  item: itemCodec,
  change: signedChangeCodec,
  summary: summaryCodec,
  slot: unsettledCodec,
  plan: planCodec,
  task: taskCodec,
  directory: directoryCodec,
}
