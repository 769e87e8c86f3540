// A new certificate's way into the config: drafted, checked live, and only then written.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { findConfig, namedConfig, parseConfig, SYSTEM_CONFIG } from '../config/load.js';
import type { CertSettings, Config } from '../config/settings.js';
import { examineAll } from '../doctor/examine.js';
import type { Finding } from '../doctor/finding.js';
import { checkHost } from '../doctor/host.js';
import type { Context } from '../system/context.js';
import { printable, UsageError } from '../system/errors.js';
import { notEditable, readEditable, replaceText, whileEditing } from './config-file.js';
import { entryLines, withEntry, withTermsAccepted } from './edit.js';
import { draftFirstConfig, namesOf, type Draft, type Wanted } from './init.js';
import { createFiles, loadDraft } from './new-config.js';

/** The config that every command finds, or else where a new one goes. */
export function configToAddTo(configPath: string | undefined): string {
  const found = findConfig(configPath);
  if (namedConfig(configPath) ?? existsSync(found)) return found;
  return process.geteuid?.() === 0 ? SYSTEM_CONFIG : join(process.cwd(), 'certs.yaml');
}

function byHand(wanted: Wanted): string {
  const { name, names } = namesOf(wanted);
  const lines = entryLines(name, { ...names, ...wanted.shared, ...wanted.own });
  return `Add these lines under "certs:", and run "certkeep issue":\n${lines.trimEnd().replace(/^/gm, '  ')}`;
}

function refuseClash(before: Config, name: string, { stateDir }: Wanted): void {
  const file = printable(before.file);
  if (before.certs.some((cert) => cert.name === name)) {
    throw new UsageError('cert-exists', `${file} has the certificate ${name} already`, {
      hint: `Change it there and run "certkeep issue ${name}", or add another with --name.`,
    });
  }
  if (stateDir !== undefined && stateDir !== before.stateDir) {
    throw new UsageError('bad-usage', `${file} keeps its certificates in ${before.stateDir}`, {
      hint: 'Leave out --state-dir, or name another config with -c.',
    });
  }
}

/** The config as it would be with this certificate, whether or not there is one yet. */
export async function draftAddition(
  file: string,
  wanted: Wanted,
  context: Context,
): Promise<Draft> {
  if (!existsSync(file)) return draftFirstConfig(file, wanted, context);
  const { name, names } = namesOf(wanted);
  const old = await readEditable(file, byHand(wanted));
  const before = await parseConfig(Buffer.from(old), file, context);
  refuseClash(before, name, wanted);
  const agreed = wanted.acceptTerms && !before.acceptTerms ? withTermsAccepted(old) : old;
  const text = withEntry(agreed, name, { ...names, ...wanted.shared, ...wanted.own });
  const config = await loadDraft(text, file, context);
  const others = config.certs.filter((cert) => cert.name !== name);
  if (others.length === config.certs.length || !isDeepStrictEqual(others, before.certs)) {
    throw notEditable(file, 'is laid out in a way that certkeep cannot add to', byHand(wanted));
  }
  return { text, config };
}

/** Drafts it once more, since the checks take long enough for someone to have edited the file. */
export async function writeAddition(draft: Draft, wanted: Wanted, context: Context): Promise<void> {
  const { file } = draft.config;
  await whileEditing(draft.config, context, async () => {
    if (!existsSync(file)) return createFiles([[file, draft.text]], 0o644);
    const { text } = await draftAddition(file, wanted, context);
    await replaceText(file, text, byHand(wanted));
  });
}

/** A probe or an order would create a mistyped webroot. One in the state directory is our own. */
export function missingWebroot({ stateDir }: Config, { challenge }: CertSettings): Finding[] {
  if (challenge?.kind !== 'webroot' || existsSync(challenge.path)) return [];
  if (challenge.path.startsWith(join(stateDir, '/'))) return [];
  const message = `the webroot ${challenge.path} does not exist`;
  const hint = 'Name the directory that the web server serves on port 80, or create this one.';
  return [{ check: 'webroot', result: 'failed', message, hint }];
}

export async function examineNew(
  { config, cert, httpPort }: { config: Config; cert: CertSettings; httpPort: number },
  context: Context,
): Promise<Finding[]> {
  const missing = missingWebroot(config, cert);
  if (missing.length > 0) return [...missing, ...(await checkHost(cert, context))];
  const reports = await examineAll(config, [cert], { httpPort }, context);
  return reports.flatMap(({ findings }) => findings);
}
