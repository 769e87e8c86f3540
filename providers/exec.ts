import { CertkeepError } from '../src/system/errors.js';
import { failureOf, runProgram } from '../src/system/programs.js';
import { createLimiter, finishAll } from '../src/system/retry.js';
import { SECOND } from '../src/system/time.js';
import type { DnsProvider, ProviderContext, TxtRecord } from './provider.js';
import { maybeSecret, SECRET_NAME, valueIfReadable } from './redact.js';
import { readVariables } from './variables.js';

/** What the program may echo: all that it was given, and what looks secret in our own environment. */
function secretsOf({ credentials }: ProviderContext): string[] {
  const given = Object.keys(credentials.declared())
    .filter((name) => !name.startsWith('EXEC_'))
    .map((name) => valueIfReadable(credentials, name.replace(/_FILE$/, '')));
  const inherited = Object.entries(process.env)
    .filter(([name]) => SECRET_NAME.test(name))
    .map(([, value]) => value);
  return [...given, ...inherited].filter((value) => value !== undefined).filter(maybeSecret);
}

export default function exec(context: ProviderContext): DnsProvider {
  const variables = readVariables('exec', context.credentials);
  const program = variables.need('EXEC_PATH');
  const raw = variables.need('EXEC_MODE').toUpperCase() === 'RAW';
  const timeoutMs = variables.number('EXEC_TIMEOUT') * SECOND;
  const sequenceIntervalSeconds = variables.number('EXEC_SEQUENCE_INTERVAL');
  const secrets = secretsOf(context);
  // lego never runs the program twice at once, and scripts that edit a zone file rely on that.
  const inTurn = createLimiter(1);

  async function run(action: string, record: TxtRecord, signal: AbortSignal): Promise<void> {
    const args = raw
      ? ['--', record.domain, record.token, record.keyAuthorization]
      : [`${record.name}.`, record.value];
    const env = { ...process.env, ...context.credentials.declared() };
    const options = { env, timeoutMs, signal, maxBytes: 64 * 1024 };
    const result = await runProgram([program, action, ...args], options);
    const stdout = variables.quote(result.stdout, ...secrets);
    const stderr = variables.quote(result.stderr, ...secrets);
    if (stdout || stderr) context.log.debug(`${action} ${record.name}: ${stdout} ${stderr}`.trim());
    if (result.status === 0) return;
    const failure = failureOf({ status: result.status, stdout, stderr });
    const message = `${variables.quote(program)} ${action} failed for ${record.name} with ${failure}`;
    throw new CertkeepError('provider-failed', message, {
      hint: `Run it by hand; it is named by ${variables.where('EXEC_PATH')}.`,
    });
  }

  return {
    ...variables.timing,
    needsZone: false,
    ...(sequenceIntervalSeconds > 0 && { sequenceIntervalSeconds }),
    async add(records, signal) {
      for (const record of records) await inTurn(() => run('present', record, signal));
    },
    remove: (records, signal) =>
      finishAll(records.map((record) => inTurn(() => run('cleanup', record, signal)))),
  };
}
