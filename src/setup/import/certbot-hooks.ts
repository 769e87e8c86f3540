// certbot's pre, deploy and post hooks, from a renewal file and from renewal-hooks/.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { namesIn, type FoundCert, type ImportFlags } from './found.js';
import { alone, copyAt, quoted, type OldFile } from './old-files.js';

type Kind = 'pre' | 'deploy' | 'post';
export type Hooks = Record<Kind, string[]>;

const FILES = [
  ['privkey.pem', 'key'],
  ['cert.pem', 'leaf'],
  ['chain.pem', 'chain'],
  ['fullchain.pem', 'fullchain'],
] as const;

const STARTS = /\bsystemctl +(?:re)?start +([\w@. -]+)|\bservice +([\w@.-]+) +(?:re)?start\b/g;

/** Unless cli.ini says no, certbot runs the executable files there for every lineage, by name. */
export async function readHookDirectories(
  source: string,
  areRun: boolean,
  left: string[],
): Promise<Hooks> {
  const hooks: Hooks = { pre: [], deploy: [], post: [] };
  for (const kind of ['pre', 'deploy', 'post'] as const) {
    for (const name of await namesIn(join(source, 'renewal-hooks', kind))) {
      const path = join(source, 'renewal-hooks', kind, name);
      const stats = statSync(path, { throwIfNoEntry: false });
      if (areRun && stats?.isFile() && stats.mode & 0o111 && !name.endsWith('~'))
        hooks[kind].push(quoted(path));
      else left.push(`renewal-hooks/${kind}/${name}: certbot did not run it either`);
    }
  }
  return hooks;
}

function servicesStartedBy(scripts: string[]): string[] {
  const named = [...scripts.join('\n').matchAll(STARTS)].map(
    ([, units, one]) => units ?? one ?? '',
  );
  return [...new Set(named.join(' ').match(/(?<!\S)\w\S*/g))];
}

/**
 * A deploy hook finds the files under certbot's names in `$RENEWED_LINEAGE`. They are copies: in
 * the lineage's own directory with --keep-paths, and otherwise in one under the state directory.
 */
export function hookOptions(
  { pre, deploy, post }: Hooks,
  { name, live, flags }: { name: string; live: string; flags: ImportFlags },
  leave: (what: string) => void,
): FoundCert['options'] {
  const lineage = flags.keepPaths ? live : join(flags.stateDir, '.certbot-files', name);
  const script = (parts: string[]): string | undefined =>
    parts.map((part) => alone(part.replaceAll(`${live}/`, `${lineage}/`))).join('\n') || undefined;
  // With no pre hook to undo, a post hook is there to put the new pair to use.
  const [undo, after] = pre.length > 0 ? [post, deploy] : [[], [...deploy, ...post]];
  // postOrder runs before the new pair is installed, so what it starts needs a reload afterwards.
  const started = servicesStartedBy(undo);
  if (undo.length > 0 && started.length === 0) {
    leave(
      'the timing of its post hook: postOrder runs before the new pair is installed, so set reloadServices',
    );
  }
  if (after.length > 0 && !flags.keepPaths) {
    leave(`the path ${live}, if a script or service names it: its hooks now get ${lineage}`);
  }
  const setUp = `export RENEWED_LINEAGE=${quoted(lineage)} RENEWED_DOMAINS="$CERTKEEP_DOMAINS"`;
  const files = FILES.map(([file, content]): OldFile => [join(lineage, file), content]);
  return {
    copies: after.length > 0 || flags.keepPaths ? files.map(copyAt) : undefined,
    preOrder: script(pre),
    postOrder: script(undo),
    postRun: after.length > 0 ? script([setUp, ...after]) : undefined,
    reloadServices: started.length > 0 ? started : undefined,
  };
}
