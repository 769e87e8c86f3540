import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import type { CertSettings, ChallengeSettings } from '../config/settings.js';
import { LIVE_FILES } from '../live/layout.js';
import { errnoOf } from '../system/errors.js';

function credentialPaths(challenge: ChallengeSettings | undefined): string[] {
  if (!challenge || !('dns' in challenge)) return [];
  const { environmentFile, credentialFiles } = challenge.dns;
  return [...(environmentFile ? [environmentFile] : []), ...Object.values(credentialFiles)];
}

function pathsOf(cert: CertSettings, stateDir: string): string[] {
  const record = `${encodeURIComponent(cert.name)}.json`;
  return [
    cert.directory,
    ...LIVE_FILES.map((file) => `${cert.directory}/${file}`),
    `${stateDir}/.certkeep/certs/${record}`,
    `${stateDir}/.certkeep/host/${record}`,
    ...cert.copies.flatMap((copy) => [
      copy.path,
      ...(copy.passwordFile ? [copy.passwordFile] : []),
    ]),
    ...(cert.csr ? [cert.csr.file, cert.csr.keyFile] : []),
    ...[cert.challenge, ...Object.values(cert.perDomain)].flatMap(credentialPaths),
  ];
}

function describe(path: string): string {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    // The change time also moves with the owner and the mode.
    return stats ? [stats.ino, stats.size, stats.ctimeMs].join() : 'absent';
  } catch (error) {
    return errnoOf(error) ?? 'unreadable';
  }
}

/** A short text that changes whenever a file that the certificate's job looks at does. */
export function diskStamp(cert: CertSettings, stateDir: string): string {
  const files = pathsOf(cert, stateDir).map(describe).join(';');
  return createHash('sha256').update(files).digest('base64');
}
