import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, resolveConfig } from 'prettier';
import { expect, test } from 'vitest';
import { generate } from '../../scripts/reference.js';
import { ROOT } from '../support/cli.js';
import { load } from './support.js';

const read = (name) => readFileSync(join(ROOT, name), 'utf8');
const pages = [
  ...readdirSync(ROOT),
  ...readdirSync(join(ROOT, 'docs'), { recursive: true }).map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'));

const examples = pages.flatMap((page) => {
  const text = read(page);
  return [...text.matchAll(/^( *)```yaml\n([^]*?)^ *```/gm)].map((match) => [
    `${page}:${text.slice(0, match.index).split('\n').length}`,
    match[2].replace(new RegExp(`^${match[1]}`, 'gm'), ''),
  ]);
});

test.each([['certs.example.yaml', read('certs.example.yaml')], ...examples])(
  'the config in %s loads with no warning',
  async (_, text) => {
    expect((await load(text)).notes).toEqual([]);
  },
);

test('the generated pages are current and formatted', { timeout: 120_000 }, async () => {
  for (const [filepath, text] of await generate()) {
    expect(readFileSync(filepath, 'utf8'), 'run: node scripts/reference.js').toBe(text);
    expect(await check(text, { ...(await resolveConfig(filepath)), filepath })).toBe(true);
    expect(text).not.toContain('undefined');
  }
});
