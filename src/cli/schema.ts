import { configJsonSchema } from '../config/json-schema.js';
import type { Session } from './session.js';

export function run(session: Session): Promise<number> {
  session.printJson(configJsonSchema());
  return Promise.resolve(0);
}
