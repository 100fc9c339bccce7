// Writes numbered records, and prints each number once its sync has completed.
import { writeSync } from 'node:fs'
import { openDataFolder } from '../../storage/index.js'
import { storeIn } from './stores.js'

const MAX_RECORDS = 100_000
const [path, which, size] = process.argv.slice(2)
const print = (line) => writeSync(1, `${line}\n`)

const folder = await openDataFolder({
  path,
  identity: () => ({ cluster: 'bank', replica: 'east-0' }),
  onFailure(error) {
    print(`${error.code} ${error.message}`)
    for (const store of ['journal', 'log', 'state'].map((each) => storeIn(folder, each))) {
      store.remove('0')
      store.sync(() => print('synced after the failure'))
    }
    setTimeout(() => folder.close().then(() => print('closed')), 50)
  },
})

function write(number) {
  storeIn(folder, which).put(String(number), Buffer.alloc(Number(size), number))
  storeIn(folder, which).sync(() => {
    print(number)
    if (number < MAX_RECORDS) write(number + 1)
  })
}
write(0)
