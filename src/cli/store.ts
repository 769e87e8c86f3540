import { forgetHost, listHosts, prune, rotateStoreKey, type HostReport } from '../cluster/admin.js';
import { hostIdOf } from '../cluster/holders.js';
import { labelOf } from '../cluster/members.js';
import { connectStore } from '../cluster/open.js';
import type { Config } from '../config/settings.js';
import { openFileStore } from '../state/files.js';
import { printable, UsageError } from '../system/errors.js';
import { formatDuration, formatTime, SECOND } from '../system/time.js';
import type { Flags, Session } from './session.js';

type Scope = ReturnType<typeof connectStore> & {
  config: Config;
  keyFile: string;
  argument: string;
  dryRun: boolean;
  context: Session['context'];
};

interface Action {
  argument?: string;
  run(scope: Scope): Promise<{ json: unknown; lines: string[] }>;
}

type Listed = HostReport & { self: boolean };

function cellsOf(host: Listed): string[] {
  const { lastSeen, clockOffsetSeconds: offset } = host;
  const side = (offset ?? 0) > 0 ? 'ahead' : 'behind';
  const notes = [
    host.self && 'this host',
    lastSeen === null && 'runs an older certkeep',
    offset && `its clock is ${formatDuration(Math.abs(offset) * SECOND)} ${side}`,
    host.awaited && 'not back since the restore',
  ];
  const seen = lastSeen === null ? '-' : formatTime(Date.parse(lastSeen));
  return [
    printable(host.name),
    printable(host.id.slice(0, 8)),
    host.connected ? 'connected' : seen,
    String(host.certs.length),
    notes.filter(Boolean).join('; '),
  ];
}

function tableOf(hosts: Listed[]): string[] {
  if (hosts.length === 0) return ['No host has used this store yet.'];
  const rows = [['HOST', 'ID', 'SEEN', 'CERTS', ''], ...hosts.map(cellsOf)];
  const widthOf = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) =>
    row
      .map((cell, i) => cell.padEnd(widthOf(i)))
      .join('  ')
      .trimEnd(),
  );
}

const ACTIONS: Record<string, Action> = {
  hosts: {
    async run({ shared, config, context }) {
      const listed = await listHosts(shared);
      const own = await hostIdOf(openFileStore(config.stateDir), context.signal);
      const hosts = listed.map((host) => ({ ...host, self: host.id === own }));
      return { json: { hosts }, lines: tableOf(hosts) };
    },
  },
  forget: {
    argument: 'HOST',
    async run({ shared, argument }) {
      const { id, name } = await forgetHost(shared, argument);
      return { json: { forgotten: { id, name } }, lines: [`Forgot ${labelOf(id, name)}.`] };
    },
  },
  prune: {
    async run({ shared, ...options }) {
      const { removed, kept } = await prune(shared, options);
      const verb = options.dryRun ? 'would be removed' : 'removed';
      const lines = [
        ...removed.map((name) => `${printable(name)}: ${verb}`),
        ...kept.map(({ name, reason }) => `${printable(name)}: kept, because ${reason}`),
      ];
      const json = { removed, kept, dryRun: options.dryRun };
      return { json, lines: lines.length > 0 ? lines : ['Nothing to remove.'] };
    },
  },
  'rotate-key': {
    argument: 'NEWFILE',
    async run({ shared, keyFile, argument: newFile, context }) {
      const rotated = await rotateStoreKey(shared, { keyFile, newFile, context });
      const lines = [
        `Encrypted ${String(rotated.records)} records anew, for ${rotated.recipient}.`,
        ...rotated.damaged.map((name) => `${printable(name)} is damaged, and was left as it is.`),
        rotated.keyFileReady
          ? `Every host needs that identity in ${keyFile}; this one has it.`
          : `Now copy ${newFile} to ${keyFile} on every host, this one too. A host orders nothing until then.`,
        rotated.identityChanged
          ? 'Keep the old identity for as long as you keep older dumps.'
          : `The identity has not changed: the store had the first one in ${newFile} already.`,
      ];
      return { json: rotated, lines };
    },
  },
  accept: {
    async run({ shared, copies }) {
      await copies.sync();
      const { id } = (await shared.link.session()).identity;
      const line =
        'This host now uses the database as it is. Its next run uploads its certificates.';
      return { json: { store: id }, lines: [line] };
    },
  },
};

function actionOf([verb = '', ...rest]: string[], dryRun: boolean): Action {
  const action = Object.hasOwn(ACTIONS, verb) ? ACTIONS[verb] : undefined;
  const fits = rest.length === (action?.argument ? 1 : 0) && (!dryRun || verb === 'prune');
  if (action && fits) return action;
  const forms = Object.entries(ACTIONS).map(([name, { argument }]) =>
    [name, argument ?? (name === 'prune' ? '[--dry-run]' : '')].join(' ').trim(),
  );
  const given = printable([verb, ...rest, ...(dryRun ? ['--dry-run'] : [])].join(' '), 80);
  throw new UsageError('bad-usage', `"${given}" is not a store command`, {
    hint: `Use one of: ${forms.join(', ')}.`,
  });
}

export async function run(session: Session, args: string[], flags: Flags): Promise<number> {
  const { context } = session;
  const dryRun = flags.dryRun === true;
  const action = actionOf(args, dryRun);
  const [verb, argument = ''] = args;
  const config = await session.loadConfig();
  if (!config.store) {
    throw new UsageError('bad-usage', `${config.file} sets no shared store`, {
      hint: 'Set store.urlFile and store.keyFile; docs/many-hosts.md says how.',
    });
  }
  const stores = connectStore(config.store, openFileStore(config.stateDir), context, {
    creation: verb === 'accept' ? 'accept' : 'never',
    // A rotation that was cut short may have happened, or not.
    otherKeyFile: verb === 'rotate-key' ? argument : undefined,
  });
  try {
    const { keyFile } = config.store;
    const { json, lines } = await action.run({
      ...stores,
      config,
      keyFile,
      argument,
      dryRun,
      context,
    });
    if (session.json) session.printJson(json);
    else session.print(lines.join('\n'));
    return 0;
  } finally {
    await stores.shared.close();
  }
}
