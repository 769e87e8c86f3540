import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { openSolvers } from '../../src/challenges/solvers.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { tempDir } from '../support/cli.js';

export function challengeFor(domain) {
  const token = randomBytes(32).toString('base64url');
  return { domain, token, keyAuthorization: `${token}.thumbprint` };
}

export function txtOf(...challenges) {
  const digest = (text) => createHash('sha256').update(text).digest('base64url');
  return challenges.map(({ keyAuthorization }) => digest(keyAuthorization)).sort();
}

/** The solvers of one process, closed after the test, as a function from settings to a solver. */
export function newProcess({
  signal = new AbortController().signal,
  log,
  stateDir = tempDir(),
} = {}) {
  const directory = join(stateDir, 'example.test');
  const context = { clock: systemClock, log: { ...silentLogger, ...log }, signal };
  const solvers = openSolvers(context);
  onTestFinished(() => solvers.close());
  return (challenge, perDomain = {}) =>
    solvers.solverFor({ domains: ['example.test'], directory, challenge, perDomain }, context);
}

export function solverFor(challenge, options) {
  return newProcess(options)(challenge);
}

export function writeSecret(text) {
  const path = join(tempDir(), 'secret');
  writeFileSync(path, text, { mode: 0o600 });
  return path;
}

export function environmentFileOf(variables) {
  const lines = Object.entries(variables).filter(([, value]) => value !== undefined);
  return writeSecret(lines.map(([name, value]) => `${name}=${value}\n`).join(''));
}

export function variablesOf({ address, key }) {
  return {
    RFC2136_NAMESERVER: address,
    RFC2136_TSIG_KEY: key.name,
    RFC2136_TSIG_ALGORITHM: key.algorithm,
    RFC2136_TSIG_SECRET: key.secret,
  };
}

export function dnsSettings(server, overrides) {
  return {
    credentialFiles: {},
    resolvers: [server.address],
    propagationCheck: true,
    recursivePropagationCheck: false,
    propagationServers: [],
    propagationWaitSeconds: 0,
    ...overrides,
  };
}

export function rfc2136(server, variables, overrides) {
  const environmentFile = environmentFileOf({ ...variablesOf(server), ...variables });
  const dns = dnsSettings(server, { environmentFile, ...overrides });
  return { kind: 'dnsProvider', provider: 'rfc2136', dns };
}

export function failureOf(promise) {
  return promise.then(
    () => Promise.reject(new Error('it did not fail')),
    (error) => error,
  );
}
