// For `node --import`: the process kills itself just after it has saved record number $KILL_AT.
import { watchChanges } from './disk.js';

let left = Number(process.env.KILL_AT);
watchChanges((call, [, target]) => {
  if (left === 0) process.kill(process.pid, 'SIGKILL');
  if (call === 'rename' && String(target).endsWith('.json')) left--;
});
