import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/cli.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const filesIn = (directory, ending) =>
  readdirSync(join(ROOT, directory), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(directory, name));

test('every error code that the source spells out is on the troubleshooting page', () => {
  const page = read('docs/troubleshooting.md');
  const codes = [...filesIn('src', '.ts'), ...filesIn('providers', '.ts')].flatMap((path) =>
    [...read(path).matchAll(/new (?:Certkeep|Usage)Error\(\s*'([a-z\d-]+)'/g)].map(
      ([, code]) => code,
    ),
  );
  expect(codes.length).toBeGreaterThan(50);
  expect([...new Set(codes)].filter((code) => !page.includes(`\`${code}\``))).toEqual([]);
});

test('every link between pages leads to a file, and the README lists every page', () => {
  const pages = filesIn('docs', '.md');
  const broken = ['README.md', 'CONTRIBUTING.md', ...pages].flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)]
      .filter(([, target]) => !existsSync(join(ROOT, dirname(page), target)))
      .map(([, target]) => `${page}: ${target}`),
  );
  expect(broken).toEqual([]);
  expect(pages.filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
});

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page) {
  const prose = read(page).replace(/^```.*?^```/gms, '');
  return [...prose.matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('every link to a section leads to a heading', () => {
  const links = ['README.md', 'CONTRIBUTING.md', ...filesIn('docs', '.md')].flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#([^)]+)/g)].map(([, file, anchor]) => ({
      page,
      target: file ? join(dirname(page), file) : page,
      anchor,
    })),
  );
  expect(links.length).toBeGreaterThan(50);
  expect(links.filter(({ target, anchor }) => !anchorsOf(target).includes(anchor))).toEqual([]);
});

test('every page that a hint or a comment names exists', () => {
  const sources = [...filesIn('src', '.ts'), ...filesIn('providers', '.ts')];
  const named = [...sources, 'certs.example.yaml', 'docker-compose.yml'].flatMap(
    (path) => read(path).match(/docs\/[\w-]+\.md/g) ?? [],
  );
  expect(named.length).toBeGreaterThan(5);
  expect(named.filter((page) => !existsSync(join(ROOT, page)))).toEqual([]);
});
