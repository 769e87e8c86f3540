import { createRequire } from 'node:module';
import { CertkeepError, messageOf, printable } from './errors.js';

/** Set by the build: the path of dist/main.cjs. From the sources, packages are in node_modules. */
declare const CERTKEEP_MAIN: string | undefined;

/** The heavy packages, by the file in dist/bundles/ that the build puts them in. */
export const BUNDLES = {
  aws: /^@(aws-sdk|smithy)[/]/,
  azure: /^@azure[/]/,
  cloudflare: /^cloudflare([/]|$)/,
  fastify: /^fastify$/,
  google: /^google-auth-library$/,
  mail: /^nodemailer$/,
  metrics: /^prom-client$/,
  pg: /^pg$/,
  pino: /^pino$/,
  pkijs: /^(pkijs|asn1js)$/,
  schema: /^@valibot[/]to-json-schema$/,
  tar: /^tar-stream$/,
  x509: /^@peculiar[/]x509$/,
};

export type BundleName = keyof typeof BUNDLES;

const loaded = new Map<BundleName, unknown>();

/**
 * Reads a bundle and keeps it, so that an upgrade cannot take it from this process. Its packages
 * run only once they are imported. The build has every import of theirs come through here.
 */
export function loadBundle(name: BundleName): unknown {
  if (typeof CERTKEEP_MAIN === 'undefined') return undefined;
  try {
    if (!loaded.has(name)) loaded.set(name, createRequire(CERTKEEP_MAIN)(`./bundles/${name}.cjs`));
    return loaded.get(name);
  } catch (cause) {
    const [reason = ''] = messageOf(cause).split('\n');
    const message = `a file of certkeep's own cannot be loaded: ${printable(reason)}`;
    const hint = 'Install certkeep again, and restart it.';
    throw new CertkeepError('install-damaged', message, { hint, cause });
  }
}
