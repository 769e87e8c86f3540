// What acme.sh did around an order: the files that it installed, and the commands that it ran.
import { existsSync, realpathSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { alone, copyAt, quoted, type OldFile } from '../old-files.js';
import type { Confs } from './challenge.js';

export interface Folders {
  domain: string;
  /** Where acme.sh has the certificate's files. */
  old: string;
  /** Where certkeep keeps copies under the same names, for the hooks: `old` with --keep-paths. */
  mirror: string;
}

/** acme.sh's variable for each file, the file's name, what it holds, and where it was installed. */
const filesOf = (domain: string) =>
  [
    ['CERT_PATH', `${domain}.cer`, 'leaf', 'Le_RealCertPath'],
    ['CA_CERT_PATH', 'ca.cer', 'chain', 'Le_RealCACertPath'],
    ['CERT_KEY_PATH', `${domain}.key`, 'key', 'Le_RealKeyPath'],
    ['CERT_FULLCHAIN_PATH', 'fullchain.cer', 'fullchain', 'Le_RealFullChainPath'],
  ] as const;

const NAMES_FILES = /CERT_\w*PATH|DOMAIN_PATH|Le_\w|\.(cer|key)\b/;

function installedFiles({ cert, leave }: Confs, domain: string): OldFile[] {
  const contents = new Map<string, OldFile[1]>();
  for (const [, , content, setting] of filesOf(domain)) {
    const path = cert.take(setting) ?? 'no';
    // A chain is appended to a leaf at the same path.
    const isBoth = content === 'chain' && contents.has(path);
    if (isAbsolute(path)) contents.set(path, isBoth ? 'fullchain' : content);
    else if (path !== 'no') leave(`the copy at ${path}: give its whole path under copies`);
  }
  // acme.sh writes through a link, where a copy would replace it.
  return [...contents].map(([path, content]): OldFile => {
    return [existsSync(path) ? realpathSync(path) : path, content];
  });
}

function prelude({ domain, mirror }: Folders, alternatives: string): string {
  const paths = filesOf(domain).map(([name, file]) => `${name}="$DOMAIN_PATH"/${quoted(file)}`);
  return [
    `export DOMAIN_PATH=${quoted(mirror)} Le_Domain=${quoted(domain)} Le_Alt=${quoted(alternatives)}`,
    `export ${paths.join(' ')}`,
    '[ ! -d "$DOMAIN_PATH" ] || cd "$DOMAIN_PATH"',
  ].join('\n');
}

export function hooksOf(confs: Confs, folders: Folders) {
  const { cert, leave } = confs;
  const { domain, old, mirror } = folders;
  const [pre, post, reload, renew] = ['Le_PreHook', 'Le_PostHook', 'Le_ReloadCmd', 'Le_RenewHook']
    .map((name) => cert.take(name))
    .map((text) => (text === 'no' ? undefined : text?.replaceAll(`${old}/`, `${mirror}/`)));
  if ([pre, post, reload, renew].some((text) => text?.replaceAll(mirror, '').includes('acme.sh'))) {
    leave(`a mention of acme.sh in its hooks: the current files are in ${mirror}`);
  }
  if (post) {
    leave(
      'the timing of its post hook: postOrder runs before the new pair is installed, ' +
        'so put what must load that pair in postRun or reloadServices',
    );
  }
  const setUp = prelude(folders, cert.take('Le_Alt') ?? 'no');
  // Orders share a run of the same script, so these two stay as they are where they can.
  const aroundOrder = (text: string | undefined): string | undefined =>
    text && (NAMES_FILES.test(text) ? `${setUp}\n${alone(text)}` : alone(text));
  const after = [reload, renew].filter((text) => text !== undefined).map(alone);
  const needsFiles = after.length > 0 || NAMES_FILES.test(`${pre ?? ''} ${post ?? ''}`);
  const mirrored = filesOf(domain).map(([, file, content]): OldFile => [
    join(mirror, file),
    content,
  ]);
  const files = [
    ...installedFiles(confs, domain),
    ...(needsFiles || mirror === old ? mirrored : []),
  ];
  const copies = [...new Map(files)].map(copyAt);
  if (after.length > 0 && mirror !== old) {
    leave(`the path ${old}, if a script or service names it: its hooks now get ${mirror}`);
  }
  return {
    copies: copies.length > 0 ? copies : undefined,
    preOrder: aroundOrder(pre),
    postOrder: aroundOrder(post),
    postRun: after.length > 0 ? [setUp, ...after].join('\n') : undefined,
  };
}
