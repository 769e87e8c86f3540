// What issuers.ts loads, in one piece, when it first has to talk to a CA.
export { deactivate, replace, rotateKey } from './account-changes.js';
export { inheritAccount, updateContact, withAccount } from './accounts.js';
export { Connection } from './connection.js';
export { ordering } from './order.js';
export { fetchRenewalWindow } from './renewal-info.js';
export { revoke } from './revocation.js';
