// Real servers on loopback for the demo, the tests and the benchmarks. Each has `stop()`.
export { startBind } from './bind.js';
export { startNginx } from './nginx.js';
export { startPebble } from './pebble.js';
export { startPgBouncer } from './pgbouncer.js';
export { freePort } from './ports.js';
export { startPostgres } from './postgres.js';
export { startPowerDns } from './powerdns.js';
export { startProcess } from './processes.js';
export { startCaddyCa, startVault } from './private-cas.js';
export { whyNotIsolated } from './isolated.js';
export { findProgram } from './programs.js';
export { problem, startRelay } from './relay.js';
export { createTlsIdentity, request } from './tls.js';
export { packageFile } from './debian.js';
