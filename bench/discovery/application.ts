/** The bench's application, with the commands that show what discovery and indexes cost. */
import { application, command, type KeyPart, table } from 'byzgrove'
import Bench, { type Cell } from '../application.js'

/** The anchor places a name's entry in the index. */
type Name = [anchor: KeyPart, text: string]

@application({ name: 'bench', version: 1 })
export default class DiscoveryBench extends Bench {
  users = table<Name, Name>('users', { indexes: { name: { key: (name) => name, unique: true } } })

  @command({ discover: true })
  transferDiscovered(from: Cell, to: Cell, amount: number): void {
    this.transfer(from, to, amount)
  }

  @command({ writes: (id) => [id] })
  register(id: Name, name: Name): void {
    this.users.set(id, name)
  }

  @command({ discover: true })
  userNamed(name: Name): Name | undefined {
    const [user] = this.users.by('name', name)
    return user?.[0]
  }
}
