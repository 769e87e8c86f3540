// What a person needs to know once a certificate is there for the first time.
import { join } from 'node:path';
import type { CertSettings, Config } from '../config/settings.js';
import type { Renewer } from '../setup/renewer.js';
import { commandFor } from './flags.js';
import type { Session } from './session.js';

export function filesOf({ directory }: { directory: string }) {
  return { fullchain: join(directory, 'fullchain.pem'), key: join(directory, 'key.pem') };
}

function renewalLine(session: Session, renewer: Renewer): string {
  const certkeep = commandFor(session);
  return {
    daemon: 'the running daemon sees to it',
    started: 'certkeep.service is running now, and sees to it',
    timer: 'certkeep-issue.timer sees to it',
    stopped: 'nothing sees to it yet: run "systemctl enable --now certkeep"',
    none: `no daemon is running: run "${certkeep} daemon" as a service, or "${certkeep} issue" hourly`,
  }[renewer];
}

export function describeFirst(
  session: Session,
  { config, certs, renewer }: { config: Config; certs: CertSettings[]; renewer: Renewer },
): string {
  const [only] = certs.length === 1 ? certs : [];
  const directory = only?.directory ?? join(config.stateDir, 'NAME');
  const { fullchain, key } = filesOf({ directory });
  return [
    `Certificate: ${fullchain}`,
    `Key:         ${key}`,
    `Renewal:     ${renewalLine(session, renewer)}`,
  ].join('\n');
}
