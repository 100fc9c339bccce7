import { ByzgroveError } from '../base/index.js'
import type { Application } from '../partitions/index.js'
import { BUILT_IN_MODELS } from './built-in.js'
import type { ResponseModel } from './model.js'

/** The built-in models and the application's own, by name. */
export function modelsOf(application: Application): ReadonlyMap<string, ResponseModel> {
  const models = new Map(BUILT_IN_MODELS.map((model) => [model.name, model]))
  for (const model of application.models as readonly ResponseModel[]) {
    const refuse = (problem: string): never => {
      const message = `The response model ${JSON.stringify(model.name)} ${problem}.`
      throw new ByzgroveError('invalid-application', message)
    }
    if (models.has(model.name)) refuse('has a name that is taken')
    if (typeof model.lift !== 'function' || typeof model.combine !== 'function')
      refuse('needs lift and combine')
    if (model.direct && model.finish) refuse('is direct, so its parts reach the caller without finish')
    models.set(model.name, model)
  }
  return models
}
