import type { ProviderDescription } from '../description.js';
import { prefixed, rawMode, seconds, timing } from '../description.js';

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
    {
      names: program('SEQUENCE_INTERVAL'),
      about: 'Above 0, names are proved in turn, this many seconds apart',
      form: 'count',
      default: '0',
    },
    ...timing(program, 60, 2),
  ],
};
