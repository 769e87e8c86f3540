import { RCODE, rcodeName } from '../src/dns/message.js';
import { canonical, isPlainName } from '../src/dns/names.js';
import { formatServer, parseServer, type DnsServer } from '../src/dns/servers.js';
import {
  TSIG_ALGORITHMS,
  parseAlgorithm,
  parseKeyFile,
  parseSecret,
  type KeyStatement,
  type TsigKey,
} from '../src/dns/tsig.js';
import { sendUpdate, type TxtUpdate, type UpdateResult } from '../src/dns/update.js';
import { CertkeepError, printable } from '../src/system/errors.js';
import { createLimiter, finishAll, retry } from '../src/system/retry.js';
import { SECOND } from '../src/system/time.js';
import { Refusal } from './api.js';
import { chunksOf, groupBy } from './batch.js';
import { gateFor, type BuiltInContext } from './kit/gate.js';
import type { Credentials, DnsProvider, TxtRecord } from './provider.js';
import { readVariables, type Variables } from './variables.js';

/** Where each part of the key was set, for errors. */
type KeySources = Record<keyof KeyStatement, string>;

interface Target {
  server: DnsServer;
  key: TsigKey | undefined;
  sources: KeySources;
}

/** lego's, so that its credentials files mean the same here. */
const DEFAULT_ALGORITHM = 'hmac-sha1';
/** Even with the longest names, this many fit one message. */
const RECORDS_PER_UPDATE = 100;

function invalid(cause: string, hint: string): CertkeepError {
  return new CertkeepError('credentials-invalid', cause, { hint });
}

function keyFileText(variables: Variables, credentials: Credentials): string | undefined {
  // A key file in the process's environment must not replace the certificate's own key.
  const isStray = variables.isOwn('RFC2136_TSIG_SECRET') && !variables.isOwn('RFC2136_TSIG_FILE');
  if (isStray || variables.get('RFC2136_TSIG_FILE') === undefined) return undefined;
  // As for any NAME_FILE, the file's content is the value of NAME.
  return credentials.get('RFC2136_TSIG', 'DNSUPDATE_TSIG') ?? '';
}

function readKeyStatement(
  variables: Variables,
  credentials: Credentials,
): { statement?: KeyStatement; sources: KeySources } {
  const text = keyFileText(variables, credentials);
  if (text !== undefined) {
    const file = `the file named by ${variables.where('RFC2136_TSIG_FILE')}`;
    const statement = parseKeyFile(text);
    if (!statement) {
      const hint = 'It needs a name, an algorithm and a secret, as tsig-keygen writes them.';
      throw invalid(`${file} holds no whole key statement`, hint);
    }
    const [name, algorithm] = [`the name in ${file}`, `the algorithm in ${file}`];
    return { statement, sources: { name, algorithm, secret: `the secret in ${file}` } };
  }
  const sources = {
    name: variables.where('RFC2136_TSIG_KEY'),
    algorithm: variables.where('RFC2136_TSIG_ALGORITHM'),
    secret: variables.where('RFC2136_TSIG_SECRET'),
  };
  if (/^gss-tsig/i.test(variables.get('RFC2136_TSIG_ALGORITHM') ?? '')) {
    const hint = 'Use a TSIG key, or exec with `nsupdate -g`.';
    throw invalid(`${sources.algorithm} asks for GSS-TSIG, which certkeep lacks`, hint);
  }
  if (!(variables.get('RFC2136_TSIG_KEY') ?? variables.get('RFC2136_TSIG_SECRET'))) {
    return { sources };
  }
  const statement = {
    name: variables.need('RFC2136_TSIG_KEY').trim(),
    algorithm: variables.get('RFC2136_TSIG_ALGORITHM')?.trim() ?? DEFAULT_ALGORITHM,
    secret: variables.need('RFC2136_TSIG_SECRET'),
  };
  return { statement, sources };
}

function toKey(statement: KeyStatement, sources: KeySources): TsigKey {
  const name = canonical(statement.name);
  const algorithm = parseAlgorithm(statement.algorithm);
  const secret = parseSecret(statement.secret);
  // Without `=`, a secret pasted in the wrong place is refused here, and never quoted later.
  if (name.length > 253 || !name.split('.').every((label) => /^[\w@:-]{1,63}$/.test(label))) {
    throw invalid(
      `${sources.name} is not a key's name`,
      'Use the name that the server has for it.',
    );
  }
  if (!algorithm) {
    const hint = `Use one of ${TSIG_ALGORITHMS.join(', ')}.`;
    throw invalid(`${sources.algorithm} is not a TSIG algorithm`, hint);
  }
  if (!secret) throw invalid(`${sources.secret} is not base64`, 'Copy it again from the server.');
  return { name, algorithm, secret };
}

type Objection = [code: string, cause: string, hint: string];

function signatureRefusal({ verdict, rcode }: UpdateResult, target: Target): Objection | undefined {
  const { key, sources } = target;
  if (!key || !verdict || verdict.kind === 'verified') return undefined;
  const { name, algorithm } = key;
  switch (verdict.kind) {
    case 'BADKEY':
      return [
        'tsig-bad-key',
        `it has no TSIG key named "${printable(name)}" for hmac-${algorithm.hash} (BADKEY)`,
        `Check ${sources.name}, and the algorithm, against the key in the server's config.`,
      ];
    case 'BADSIG':
      return [
        'tsig-bad-secret',
        `its secret for the TSIG key "${printable(name)}" is another one (BADSIG)`,
        `Check ${sources.secret} against the key in the server's config.`,
      ];
    case 'BADTRUNC':
      return [
        'tsig-bad-truncation',
        'it wants a longer signature (BADTRUNC)',
        `Check ${sources.algorithm} against the key in the server's config.`,
      ];
    case 'BADTIME': {
      const ahead = verdict.serverAheadSeconds;
      const offset = `${String(Math.abs(ahead))} seconds ${ahead < 0 ? 'behind' : 'ahead of'}`;
      const hint = 'Set both clocks, for example by NTP.';
      return ['tsig-bad-time', `its clock is ${offset} this host's (BADTIME)`, hint];
    }
    case 'unsigned':
    case 'forged': {
      // PowerDNS says no more than this of a key that it cannot verify.
      if (rcode === RCODE.REFUSED && verdict.kind === 'unsigned') {
        return [
          'dns-update-refused',
          `it did not accept the TSIG key "${printable(name)}" for hmac-${algorithm.hash} (an unsigned REFUSED)`,
          `Check ${sources.name}, ${sources.secret} and ${sources.algorithm} against the server's key. ` +
            'PowerDNS also needs dnsupdate=yes, and this host in allow-dnsupdate-from.',
        ];
      }
      // Servers do not sign some refusals, and believing a false one does no harm.
      if (rcode !== RCODE.NOERROR) return undefined;
      const fault = verdict.kind === 'unsigned' ? 'is not signed' : 'has a wrong signature';
      const hint = 'Check that no proxy or firewall rewrites DNS on the way to that server.';
      return ['tsig-bad-reply', `its reply ${fault}`, hint];
    }
  }
}

function rcodeRefusal(
  rcode: number,
  zone: string,
  { key, sources }: Target,
): Objection | undefined {
  const name = rcodeName(rcode);
  if (rcode === RCODE.NOERROR) return undefined;
  if (!key && (rcode === RCODE.REFUSED || rcode === RCODE.NOTAUTH)) {
    const hint = `Set ${sources.name} and its secret, or check that it is that zone's primary.`;
    return ['dns-update-refused', `it takes no unsigned changes to ${zone} (${name})`, hint];
  }
  if (rcode === RCODE.REFUSED) {
    const hint = "Grant the key the challenge's TXT records in that zone's update-policy or ACL.";
    return ['dns-update-refused', `the key may not make this change to ${zone} (${name})`, hint];
  }
  if (rcode === RCODE.NOTAUTH || rcode === RCODE.NOTZONE) {
    const hint = "Point RFC2136_NAMESERVER at the zone's primary, or set dnsZone.";
    return ['dns-update-wrong-zone', `it takes no updates for a zone ${zone} (${name})`, hint];
  }
  const hint = "See the server's log; it may be unable to write the zone's journal.";
  return ['dns-update-failed', `it could not change ${zone} (${name})`, hint];
}

function checkResult(result: UpdateResult, zone: string, target: Target): void {
  const refusal = signatureRefusal(result, target) ?? rcodeRefusal(result.rcode, zone, target);
  if (!refusal) return;
  const [code, cause, hint] = refusal;
  const verb = result.rcode === RCODE.NOERROR ? 'did not confirm' : 'refused';
  const message = `${formatServer(target.server)} ${verb} the DNS update: ${cause}`;
  // An unsigned REFUSED may concern this zone alone.
  if (code === 'tsig-bad-key' || code === 'tsig-bad-secret')
    throw new Refusal(code, message, { hint });
  throw new CertkeepError(code, message, { hint, transient: result.rcode === RCODE.SERVFAIL });
}

function allowedZonesOf(variables: Variables): DnsProvider['allowedZones'] {
  const zones = variables
    .get('RFC2136_ZONES')
    ?.match(/[^\s,]+/g)
    ?.map(canonical);
  if (!zones) return undefined;
  const setting = variables.where('RFC2136_ZONES');
  if (zones.every(isPlainName)) return { zones, setting };
  throw invalid(`${setting} is not a list of zones`, 'Write their names with commas between.');
}

export default function rfc2136(context: BuiltInContext): DnsProvider {
  const { credentials } = context;
  const variables = readVariables('rfc2136', credentials);
  const server = parseServer(variables.need('RFC2136_NAMESERVER').trim());
  if (!server) {
    const cause = `${variables.where('RFC2136_NAMESERVER')} is not a server's address`;
    throw invalid(cause, 'Write it as host or host:port.');
  }
  const { statement, sources } = readKeyStatement(variables, credentials);
  const target = { server, sources, key: statement && toKey(statement, sources) };
  const gate = gateFor(context, variables, JSON.stringify([server, statement]));
  const sequenceIntervalSeconds = variables.number('RFC2136_SEQUENCE_INTERVAL');
  const ttl = variables.number('RFC2136_TTL');
  const timeoutMs = variables.number('RFC2136_DNS_TIMEOUT') * SECOND;

  async function changeZone(update: TxtUpdate, signal: AbortSignal): Promise<void> {
    for (const records of chunksOf(update.records, RECORDS_PER_UPDATE)) {
      const attempt = async (): Promise<void> => {
        const options = { ...target, signal, timeoutMs, now: Date.now() };
        checkResult(await sendUpdate({ ...update, records }, options), update.zone, target);
      };
      // Only the gate's hold is wanted: behind its four places, a silent server would cost hours.
      await gate.send(() => Promise.resolve(), signal);
      await retry(attempt, { signal, attempts: 2 }).catch((error: unknown) => {
        if (error instanceof Refusal) gate.refuse(error);
        throw error;
      });
    }
  }

  const inEachZone = (action: TxtUpdate['action'], all: TxtRecord[]): TxtUpdate[] =>
    groupBy(all, ({ zone }) => zone).map(([zone, records]) => ({ zone, records, action, ttl }));

  return {
    async add(records, signal) {
      for (const update of inEachZone('add', records)) await changeZone(update, signal);
    },
    remove(records, signal) {
      const inTurn = createLimiter(1);
      const updates = inEachZone('remove', records);
      return finishAll(updates.map((update) => inTurn(() => changeZone(update, signal))));
    },
    resolvers: [formatServer(server)],
    allowedZones: allowedZonesOf(variables),
    ...variables.timing,
    ...(sequenceIntervalSeconds > 0 && { sequenceIntervalSeconds }),
  };
}
