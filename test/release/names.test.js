import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { commandsOf, filesIn, flagsOf, lost, manualOf, matches } from './names.js';
import { optionsOf, outputOf, read, sourceOf } from './names.js';
import { useBuilds } from './support.js';

const builds = useBuilds();

async function expectKept(namesOf, atLeast) {
  const [released, today] = await Promise.all([builds.released, builds.today].map(namesOf));
  expect(lost(released, today, atLeast)).toEqual([]);
}

const quotedIn = (build) => new Set(matches(sourceOf(build), /['"`]([a-z][a-z\d-]*)['"`]/g));

test('every command of the release is still there, with every flag', async () => {
  await expectKept(commandsOf, 16);
  const commands = await commandsOf(builds.released);
  await expectKept(async (build) => {
    const flags = [];
    for (const command of commands) flags.push(...(await flagsOf(build, command)));
    return flags;
  }, 100);
});

test("every choice for a command's first argument is still taken", async () => {
  const pattern = /name: '([\w-]+)',\s+arguments: .*\s+choices: \[(.*)\]/g;
  const commands = [...sourceOf(builds.released).matchAll(pattern)];
  expect(commands).toHaveLength(4);
  const completions = (await outputOf(builds.today, 'completions', 'fish')).split('\n');
  for (const [, command, choices] of commands) {
    const words = completions.filter((line) => line.includes(command)).join(' ');
    expect(lost(matches(choices, /'(.+?)'/g), matches(words, /([\w-]+)/g)), command).toEqual([]);
  }
});

test('every option is still there, with its types, values and default', () => {
  // Without a value, the limit now follows each CA's rates.
  const changed = '.maxConcurrentRenewals defaults to 5';
  return expectKept(async (build) => {
    const options = optionsOf(JSON.parse(await outputOf(build, 'schema')));
    return options.filter((option) => option !== changed);
  }, 300);
});

test('every error code is still in the source and in the manual', () => {
  const { released, today } = builds;
  const [, table] = read(released, 'docs/troubleshooting.md').split('## Error codes');
  const codes = matches(table, /^\| `([a-z\d-]+)`/gm);
  expect(lost(codes, matches(manualOf(today), /`([a-z\d-]+)`/g), 100)).toEqual([]);
  const quoted = quotedIn(released);
  expect(
    lost(
      codes.filter((code) => quoted.has(code)),
      quotedIn(today),
      100,
    ),
  ).toEqual([]);
});

test('every CERTKEEP_ variable that the manual named is still in the source', () => {
  const variables = (text) => matches(text, /\b(CERTKEEP_[A-Z_]+)/g);
  const named = new Set(variables(manualOf(builds.released)));
  return expectKept((build) => variables(sourceOf(build)).filter((name) => named.has(name)), 3);
});

test('every systemd unit still runs the same command, and every alert is still there', () =>
  expectKept(
    (build) =>
      filesIn(build, 'packaging', /\.(service|timer|yml)$/).flatMap((path) => {
        const pattern = /(?:^ExecStart=.*certkeep\S* |alert: )(.*)/gm;
        return [path, ...matches(read(build, path), pattern).map((found) => `${path}: ${found}`)];
      }),
    10,
  ));

test('the package still has every program, entry point, export and type', () =>
  expectKept(async (build) => {
    const { bin, exports } = JSON.parse(read(build, 'package.json'));
    const library = await import(pathToFileURL(join(build.root, exports['.'].default)).href);
    const lists = matches(read(build, exports['.'].types), /^export (?:type )?\{([^}]*)\}/gm);
    return [
      ...Object.keys(bin).map((name) => `program ${name}`),
      ...Object.keys(exports).map((name) => `entry point ${name}`),
      ...Object.entries(library).map(([name, value]) => `${typeof value} ${name}`),
      ...matches(lists.join(), /(\w+)\s*(?:,|$)/g).map((name) => `declared ${name}`),
    ];
  }, 12));
