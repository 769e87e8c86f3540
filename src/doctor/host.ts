import { basename } from 'node:path';
import type { CertSettings } from '../config/settings.js';
import { checkReaders } from '../live/readers.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { failureOf, runProgram } from '../system/programs.js';
import { SECOND } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import { attempt, failed, type Finding } from './finding.js';

async function checkService(command: string[], service: string, { signal }: Context) {
  const [program = ''] = command;
  const options = { signal, timeoutMs: 10 * SECOND };
  const found = await runProgram(['sh', '-c', 'command -v "$1"', 'sh', program], options);
  if (found.status !== 0) {
    throw new CertkeepError('program-missing', `${program}, needed for ${service}, was not found`, {
      hint: 'Install it, or set reloadCommand and restartCommand for this host.',
    });
  }
  if (basename(program) !== 'systemctl') return `${program} is there for ${service}`;
  const scope = command.filter((word) => word === '--user');
  const unit = await runProgram([program, ...scope, 'cat', '--', service], options);
  if (unit.status === 0) return `the service ${service} exists`;
  throw new CertkeepError(
    'service-missing',
    `systemctl cannot find ${service}: ${failureOf(unit)}`,
    {
      hint: "Correct the service's name, or set reloadCommand if this host does not run systemd.",
    },
  );
}

/** Users, groups, readers and services. */
export async function checkHost(cert: CertSettings, context: Context): Promise<Finding[]> {
  const owners = await attempt('users', async () => {
    for (const each of [cert, ...cert.copies]) await resolveOwnership(each);
    return 'the owners and groups exist';
  });
  const findings = [owners];
  if (cert.readers.length > 0 && owners.result === 'ok') {
    const faults = await checkReaders(cert);
    findings.push(...faults.map((fault) => failed('readers', fault)));
    const message = `${cert.readers.join(', ')} can read the files`;
    if (faults.length === 0) findings.push({ check: 'readers', result: 'ok', message });
  }
  const restarts = cert.copies.flatMap((copy) => copy.restartServices);
  for (const [command, services] of [
    [cert.reloadCommand, cert.reloadServices],
    [cert.restartCommand, restarts],
  ] as const) {
    for (const service of new Set(services)) {
      findings.push(await attempt('service', () => checkService(command, service, context)));
    }
  }
  return findings;
}
