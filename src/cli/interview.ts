import { createInterface } from 'node:readline/promises';
import * as v from 'valibot';
import { certSchema } from '../config/schema.js';
import { SELF_SIGNED } from '../config/servers.js';
import type { Context } from '../system/context.js';
import { CertkeepError } from '../system/errors.js';
import { providerOf, textOf } from './flags.js';
import type { Flags } from './session.js';

/** Asks until `faultOf` finds nothing wrong with the answer. */
type Ask = (question: string, faultOf?: (answer: string) => string | undefined) => Promise<string>;

export const isSelfSigned = (flags: Flags): boolean =>
  textOf(flags.server)?.toLowerCase() === SELF_SIGNED;

export const lacksChallenge = (flags: Flags): boolean =>
  !isSelfSigned(flags) && ![flags.webroot, flags.listenHttp, flags.dnsProvider].some(Boolean);

export const wordsOf = (text = ''): string[] => text.split(/[\s,]+/).filter(Boolean);

function faultIn(option: keyof typeof certSchema.entries, value: unknown): string | undefined {
  const issue = v.safeParse(certSchema.entries[option], value).issues?.[0];
  return issue?.message.replace(/^must /, 'That must ');
}

async function askNames(ask: Ask): Promise<string[]> {
  const answer = await ask('Names on the certificate:', (text) => {
    const names = wordsOf(text);
    return names.length > 0 ? faultIn('extraDomainNames', names) : 'Give at least one name';
  });
  return wordsOf(answer);
}

async function askChallenge(ask: Ask, domains: string[], flags: Flags): Promise<Flags> {
  if (!domains.some((name) => name.startsWith('*.'))) {
    const webroot = await ask('Directory served on port 80 (empty if nothing listens there):');
    return webroot ? { webroot } : { listenHttp: ':80' };
  }
  return {
    dnsProvider: await ask(
      'A wildcard needs a DNS provider, such as rfc2136 or cloudflare:',
      (text) => faultIn('dnsProvider', providerOf(text) ?? ''),
    ),
    environmentFile: flags.environmentFile ?? (await ask("File with the provider's credentials:")),
  };
}

async function askAll(ask: Ask, given: string[], flags: Flags) {
  const domains = given.length > 0 ? given : await askNames(ask);
  const challenge = lacksChallenge(flags) ? await askChallenge(ask, domains, flags) : {};
  const answers = { ...flags, ...challenge };
  answers.reload ??= await ask('Services to reload, such as nginx (optional):', (text) =>
    faultIn('reloadServices', wordsOf(text)),
  );
  if (!isSelfSigned(flags)) {
    answers.email ??= await ask('Contact email (optional):', (text) =>
      faultIn('email', textOf(text)),
    );
    const ca = textOf(flags.server) ?? "Let's Encrypt (https://letsencrypt.org/repository/)";
    answers.acceptTerms ??= /^y(es)?$/i.test(await ask(`Accept the terms of ${ca}? [y/N]`));
  }
  return { domains, answers };
}

/** Asks on the terminal for what the command line left open. */
export async function interview(given: string[], flags: Flags, { signal, log }: Context) {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  // Unlike `question`, this keeps lines that were pasted or typed ahead, and ends on Ctrl-C or Ctrl-D.
  const lines = terminal[Symbol.asyncIterator]();
  const close = (): void => terminal.close();
  signal.addEventListener('abort', close);
  let isOpen = true;
  terminal.once('close', () => (isOpen = false));
  const ask: Ask = async (question, faultOf) => {
    terminal.setPrompt(`${question} `);
    if (isOpen) terminal.prompt();
    const line = await lines.next();
    if (line.done) {
      process.stderr.write('\n');
      throw new CertkeepError('interrupted', 'interrupted; nothing was written');
    }
    const answer = line.value.trim();
    const fault = faultOf?.(answer);
    if (fault === undefined) return answer;
    log.error(fault);
    return ask(question, faultOf);
  };
  try {
    return await askAll(ask, given, flags);
  } finally {
    signal.removeEventListener('abort', close);
    close();
  }
}
