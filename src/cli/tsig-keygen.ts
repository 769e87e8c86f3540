import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { parseDnsServer } from '../config/values.js';
import { parseAlgorithm, TSIG_ALGORITHMS } from '../dns/tsig.js';
import { createFiles, refuseExisting } from '../setup/new-config.js';
import { messageOf, UsageError } from '../system/errors.js';
import type { Flags, Session } from './session.js';

function refuse(message: string): never {
  throw new UsageError('bad-usage', message, { hint: 'See "certkeep tsig-keygen --help".' });
}

function readRequest(args: string[], flags: Flags) {
  const flag = (key: string, fallback: string): string =>
    typeof flags[key] === 'string' ? flags[key] : fallback;
  const name = (args[0] ?? 'certkeep').toLowerCase().replace(/\.$/, '');
  if (name.length > 200 || !name.split('.').every((label) => /^\w[\w-]{0,62}$/.test(label))) {
    refuse("the key's name must be written like a DNS name");
  }
  const algorithm = flag('algorithm', 'hmac-sha256').toLowerCase().replace(/\.$/, '');
  const macBytes = TSIG_ALGORITHMS.includes(algorithm) && parseAlgorithm(algorithm)?.macBytes;
  if (!macBytes) refuse(`--algorithm must be one of ${TSIG_ALGORITHMS.join(', ')}`);
  const nameserver = flag('nameserver', '127.0.0.1:53');
  try {
    parseDnsServer(nameserver);
  } catch (error) {
    refuse(`--nameserver ${messageOf(error)}`);
  }
  const keyFile = resolve(flag('keyFile', `${name}.key`));
  const environmentFile = resolve(flag('environmentFile', `${name}.env`));
  if (keyFile === environmentFile) refuse('--key-file and --environment-file must differ');
  return { name, algorithm, macBytes, nameserver, keyFile, environmentFile };
}

export async function run(session: Session, args: string[], flags: Flags): Promise<number> {
  const { macBytes, ...request } = readRequest(args, flags);
  const { name, algorithm, nameserver, keyFile, environmentFile } = request;
  for (const path of [keyFile, environmentFile]) {
    await refuseExisting(path, 'A key in use is never replaced: remove it, or name another file.');
  }
  // RFC 8945 section 8: a secret should be at least as long as the hash's output.
  const secret = randomBytes(macBytes).toString('base64');
  const variables = [
    `RFC2136_NAMESERVER=${nameserver}`,
    `RFC2136_TSIG_KEY=${name}`,
    `RFC2136_TSIG_ALGORITHM=${algorithm}.`,
    `RFC2136_TSIG_SECRET=${secret}`,
  ];
  await createFiles(
    [
      [keyFile, `key "${name}" {\n\talgorithm ${algorithm};\n\tsecret "${secret}";\n};\n`],
      [environmentFile, `${variables.join('\n')}\n`],
    ],
    0o400,
  );

  const steps = [
    `Wrote ${keyFile} and ${environmentFile}, for updates to ${nameserver}`,
    '',
    "Give the key file to BIND's user, and add to named.conf:",
    `  include "${keyFile}";`,
    'and inside the zone, with a grant for each name to prove:',
    `  update-policy { grant "${name}" name _acme-challenge.example.com. TXT; };`,
    '',
    'On the certificate, set:',
    '  dnsProvider: rfc2136',
    `  environmentFile: ${environmentFile}`,
  ];
  if (session.json) session.printJson(request);
  else session.print(steps.join('\n'));
  return 0;
}
