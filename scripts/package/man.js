// certkeep(1) and certs.yaml(5), from the CLI's table and the config's schema.
import { importSource, optionRows } from '../reference.js';

/** Text for roff, with `code` in bold. A dot or an apostrophe would make a line a request. */
function roff(text) {
  return text
    .replaceAll('\\', '\\e')
    .replace(/\[([^\]]+)\]\([^)]+\)/g, '$1')
    .replace(/`([^`]*)`/g, (_, code) => `\\fB${code.replaceAll('-', '\\-')}\\fR`)
    .replaceAll("'", '\\(aq')
    .replace(/[^\0-~]/gu, (sign) => {
      return `\\[u${sign.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}]`;
    })
    .replace(/^\./gm, '\\&.');
}

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
const section = (title, ...lines) => [`.SH "${title}"`, ...lines.flat(2)];
const entry = (term, text) => ['.TP', roff(term), roff(text)];
const flagEntries = (options) =>
  options.map(({ flags, description }) => entry(`\`${flags}\``, sentence(description)));

function commandEntry({ name, arguments: args, summary, options }) {
  const flags = options.length > 0 ? ['.RS', ...flagEntries(options).flat(), '.RE'] : [];
  return [...entry([`\`${name}\``, ...args].join(' '), sentence(summary)), ...flags];
}

function commandPage({ COMMANDS, GLOBAL_OPTIONS, DEFAULTS }) {
  return [
    section('NAME', 'certkeep \\- keep TLS certificates valid and in use'),
    section('SYNOPSIS', roff('`certkeep` [options] command [arguments]')),
    section(
      'DESCRIPTION',
      roff('certkeep is an ACME client. One file, `certs.yaml`(5), says which certificates should'),
      'exist and which services use them; certkeep makes that true and keeps it true.',
      'Results go to standard output; progress, logs and errors go to standard error.',
    ),
    section('OPTIONS', flagEntries(GLOBAL_OPTIONS)),
    section('COMMANDS', COMMANDS.map(commandEntry)),
    section('EXIT STATUS', [
      entry('0', 'Done.'),
      entry('1', 'A certificate, hook or check failed.'),
      entry('2', 'The config or the usage is wrong, and nothing changed.'),
    ]),
    section('FILES', [
      entry('`/etc/certkeep/certs.yaml`', 'The config, unless another is named or found.'),
      entry(
        `\`${DEFAULTS.stateDir}\``,
        'Keys, certificates and records, unless `stateDir` is set.',
      ),
    ]),
    section('SEE ALSO', roff('`certs.yaml`(5), and the manual in `share/doc/certkeep/docs`.')),
  ];
}

function configPage({ globalSchema, OPTION_GROUPS, DEFAULTS }) {
  const options = (entries) =>
    optionRows(entries, DEFAULTS).map(([name, type, fallback, meaning = '']) => {
      const note = fallback.startsWith('`') ? `default ${fallback}` : fallback;
      return entry(name, `${meaning} (${[type, note].filter(Boolean).join('; ')})`.trim());
    });
  return [
    section('NAME', 'certs.yaml \\- the config of certkeep'),
    section(
      'DESCRIPTION',
      roff('One YAML file: the top-level options, `defaults`, and `certs`, which maps each'),
      roff("certificate's name to its options. A certificate's value replaces the one in"),
      roff('`defaults` whole, and `null` clears it. A relative path is relative to the file that'),
      roff('holds it. `certkeep check` validates the file.'),
    ),
    section('TOP-LEVEL OPTIONS', options(globalSchema.entries)),
    section(
      'OPTIONS OF A CERTIFICATE',
      Object.entries(OPTION_GROUPS).map(([title, entries]) => [
        `.SS "${roff(title)}"`,
        ...options(entries).flat(),
      ]),
    ),
    section('SEE ALSO', roff('`certkeep`(1), and `share/doc/certkeep/certs.example.yaml`.')),
  ];
}

/** From each page's path below `man/` to its text. */
export async function manPages(version, date) {
  const source = await importSource();
  const page = (name, number, sections) => {
    const day = date.toISOString().slice(0, 10);
    const head = [
      `.TH ${name.toUpperCase()} ${number} ${day} "certkeep ${version}"`,
      '.nh',
      '.ad l',
    ];
    return [`man${number}/${name}.${number}`, `${[...head, ...sections.flat()].join('\n')}\n`];
  };
  return [page('certkeep', 1, commandPage(source)), page('certs.yaml', 5, configPage(source))];
}
