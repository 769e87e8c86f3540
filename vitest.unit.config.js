// `npm run test:unit`: the usual settings, for the tests that need no server and no build.
import { unitTests } from './test/support/unit-tests.js';
import config from './vitest.config.js';

export default { ...config, test: { ...config.test, include: unitTests() } };
