// `npm run bench`: sets a fresh clone up, then measures. docs/performance.md has the method.
import { build, installDependencies } from '../scripts/setup.js';

installDependencies();
build();
await import('./main.js');
