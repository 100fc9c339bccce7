import { application, migration } from 'byzgrove'
import Bank from './bank.js'

@application({ name: 'bank', version: 2 })
export default class Bank2 extends Bank {
  @migration
  addOne(): void {
    for (const [bell, count] of this.bells.entries()) this.bells.set(bell, count + 1)
  }
}
