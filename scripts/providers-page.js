// Rewrites the marked parts of docs/providers.md from providers/descriptions/. The rest is edited there.
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { format, resolveConfig } from 'prettier';

const pathOf = (name) => fileURLToPath(new URL(`../${name}`, import.meta.url));
const PAGE = pathOf('docs/providers.md');
const END = '<!-- end -->';
const code = (text) => `\`${text}\``;

async function loadCatalog() {
  const contents = `export * from './catalog.js'; export * from './descriptions/index.js';`;
  const stdin = { contents, resolveDir: pathOf('providers') };
  const { outputFiles } = await build({ stdin, bundle: true, format: 'esm', write: false });
  return import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`);
}

const PERIODS = { 1: 'a second', 60: 'a minute', 3600: 'an hour' };
const rateOf = ({ requests, seconds }) =>
  `${requests} ${PERIODS[seconds] ?? `in ${seconds / 60} minutes`}`;

function overview(descriptions) {
  const rows = Object.entries(descriptions).map(([name, description]) => {
    const { title, met, minTtl, settleSeconds, rates, maxValuesPerName } = description;
    const anchor = title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
    const limits = [minTtl, `${settleSeconds} s`, rates?.map(rateOf).join(', '), maxValuesPerName];
    return `| ${[`[${code(name)}](#${anchor})`, met, ...limits].join(' | ')} |`;
  });
  const head = '| Provider | Has met | Least TTL | Settling time | Requests | Values at a name |';
  return [head, '|---|---|---|---|---|---|', ...rows].join('\n');
}

function variableTable({ requires, variables, ignored = {}, processOnly = [] }) {
  const rows = variables.map(({ names, about, choices, default: fallback }) => {
    const meaning = choices?.includes('default')
      ? `${code(choices[0])}: ${about.toLowerCase()}`
      : about;
    return `| ${names.map(code).join(', ')} | ${meaning} | ${fallback ? code(fallback) : ''} |`;
  });
  for (const [name, advice] of Object.entries(ignored)) {
    rows.push(`| ${code(name)} | Ignored. ${advice.replace(/\b[A-Z\d]+_\w+/g, code)} | |`);
  }
  for (const name of processOnly) {
    rows.push(`| ${code(name)} | Read from the process's environment alone | |`);
  }
  const needed = requires.map((names) => names.map(code).join(' and ')).join(', or ');
  const table = ['| Variable | Meaning | Default |', '|---|---|---|', ...rows].join('\n');
  return `${needed && `Required: ${needed}.`}\n\n${table}`;
}

function fill(page, name, text) {
  const marker = `<!-- generated: ${name} -->`;
  const start = page.indexOf(marker);
  if (start < 0) throw new Error(`docs/providers.md lacks ${marker}, followed by ${END}`);
  return `${page.slice(0, start)}${marker}\n\n${text}\n\n${page.slice(page.indexOf(END, start))}`;
}

export async function providersPage() {
  const { DESCRIPTIONS, PROVIDER_ALIASES } = await loadCatalog();
  let page = fill(readFileSync(PAGE, 'utf8'), 'overview', overview(DESCRIPTIONS));
  for (const [name, description] of Object.entries(DESCRIPTIONS)) {
    const aliases = Object.keys(PROVIDER_ALIASES).filter((key) => PROVIDER_ALIASES[key] === name);
    const choice = [`dnsProvider: ${name}`, ...aliases].map(code).join(' or ');
    page = fill(page, name, `## ${description.title}\n\n${choice}. ${variableTable(description)}`);
  }
  return format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(PAGE, await providersPage());
