import type { ProviderDescription } from '../description.js';
import { prefixed, rawMode, seconds, sequenceInterval, timing } from '../description.js';

const program = prefixed('EXEC');

export const exec: ProviderDescription = {
  title: 'A program',
  met: 'A script that updates BIND',
  settleSeconds: 2,
  requires: [['EXEC_PATH']],
  variables: [
    { names: program('PATH'), about: 'The program' },
    rawMode(program),
    seconds(program('TIMEOUT'), 'Seconds that one call may take', 300),
    sequenceInterval(program),
    ...timing(program, 60, 2),
  ],
};
