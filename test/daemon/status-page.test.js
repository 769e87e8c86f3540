import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../pebble/servers.js';
import { startStatusServer } from '../../src/daemon/status/server.js';
import { CertkeepError } from '../../src/system/errors.js';
import * as fleets from './fleets.js';
import { statusOf } from './support.js';

const { at, now, snapshotOf } = fleets;
const FLEETS = { 3: fleets.three(), 10_000: fleets.tenThousand() };
const PHONE = { viewport: { width: 320, height: 640 } };
const LOOKS = {
  light: {},
  dark: { colorScheme: 'dark' },
  phone: PHONE,
  'phone-dark': { ...PHONE, colorScheme: 'dark' },
};

const executablePath = spawnSync('sh', ['-c', 'command -v chromium || command -v chromium-browser'])
  .stdout.toString()
  .trim();

let server, origin, snapshot;
beforeAll(async () => {
  const address = { host: '127.0.0.1', port: await freePort() };
  server = await startStatusServer(address, { isAlive: () => true, snapshot: () => snapshot });
  origin = `http://127.0.0.1:${address.port}/`;
});
afterAll(() => server.close());

const get = async (query = '') => {
  const reply = await fetch(origin + query);
  expect(reply.status).toBe(200);
  return reply.text();
};

test.each([0, 4000, 9993])('the page stays small with %i of 10,000 on hold', async (held) => {
  snapshot = fleets.tenThousand(held);
  expect((await get()).length).toBeLessThan(100_000);
});

test('a page number that makes no sense gives the nearest page', async () => {
  snapshot = FLEETS[10_000];
  for (const page of ['0', '-3', 'x', '1.5', '', '%', '1&page=2']) {
    expect(await get(`?page=${page}`), page).toContain('1–50 of 9,994');
  }
  for (const page of ['201', '1e99', 'Infinity']) {
    expect(await get(`?page=${page}`), page).toContain('9,951–9,994 of 9,994');
  }
});

test('a filter that fits nothing says so', async () => {
  snapshot = FLEETS[3];
  for (const query of ['q=[', 'q=%00ü%20', 'show=constructor', 'day=soon', 'code=none']) {
    expect(await get(`?${query}`), query).toContain('<b>No certificate</b>');
  }
  const page = await get('?cert=x;reboot');
  expect(page).toContain('no certificate of this name');
  expect(page).not.toContain('certkeep history');
});

test('the filter finds a name under a wildcard, in Unicode, and by its address', async () => {
  snapshot = snapshotOf([...FLEETS[3].certs, statusOf('xn--bcher-kva.example', now)]);
  const found = async (q) =>
    [...(await get(`?q=${q}`)).matchAll(/\?cert=([^"]+)/g)].map(([, name]) => name);
  expect(await found('Shop.Example.org')).toEqual(['example.org']);
  expect(await found('bücher.example')).toEqual(['xn--bcher-kva.example']);
  expect(await found('2001:db8::10')).toEqual(['www.example.com']);
  expect(await found('badkey')).toEqual(['example.org']);
});

test('a warning and a pending revocation are spelled out', async () => {
  const changes = { warnings: ['Its issuer expires first.'], pendingRevocations: ['04f1'] };
  snapshot = snapshotOf([statusOf('example.com', now, 9, { ...changes, needsAttention: true })]);
  for (const query of ['?show=warning', '?show=revoking']) {
    expect(await get(query)).toMatch(/not yet confirmed it for 04f1.*Its issuer expires first/s);
  }
});

test('a refused config is the headline, with its next step', async () => {
  const configError = new CertkeepError('config-invalid', 'line 3', { hint: 'Mend that line.' });
  snapshot = { ...snapshotOf([statusOf('example.com', now)]), configError };
  expect(await get()).toMatch(/<h1>certkeep needs attention.*line 3.*Next step:.*Mend that line/s);
});

describe.skipIf(!executablePath)('in Chromium (needs chromium on the PATH)', () => {
  let browser;
  beforeAll(async () => {
    const args = [
      '--disable-background-networking',
      '--no-proxy-server',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ];
    browser = await chromium.launch({ executablePath, args });
  });
  afterAll(() => browser?.close());

  async function visit(shown, options) {
    snapshot = shown;
    const page = await browser.newPage({ viewport: { width: 1280, height: 700 }, ...options });
    onTestFinished(() => page.close());
    const [requests, complaints] = [[], []];
    page.on('request', (request) => requests.push(request.url()));
    page.on('console', (message) => complaints.push(message.text()));
    await page.goto(origin);
    const texts = (selector) => page.locator(selector).allInnerTexts();
    const press = (locator) => Promise.all([page.waitForEvent('load'), locator.click()]);
    const follow = (name) => press(page.getByRole('link', { name, exact: true }).first());
    async function search(text) {
      await page.getByRole('searchbox').fill(text);
      await press(page.getByRole('button', { name: 'Filter' }));
    }
    return { page, requests, complaints, texts, follow, search };
  }

  const cases = Object.keys(FLEETS).flatMap((size) =>
    Object.keys(LOOKS).map((look) => [size, look]),
  );
  test.each(cases)(
    'with %s, %s: fits, has AA contrast, and loads nothing else',
    async (size, look) => {
      const { page, requests, complaints } = await visit(FLEETS[size], LOOKS[look]);
      // STATUS_SCREENSHOTS=DIR keeps the pictures. 3-light.png is docs/status-page.png.
      const folder = process.env.STATUS_SCREENSHOTS;
      if (folder)
        await page.screenshot({ path: join(folder, `${size}-${look}.png`), fullPage: true });
      expect(await widthOf(page)).toBe(page.viewportSize().width);
      const colours = await page.locator('body *').evaluateAll(coloursOfText);
      expect(colours.length).toBeGreaterThan(100);
      expect(colours.filter((each) => contrast(each) < 4.5)).toEqual([]);
      expect(await page.locator('script').count()).toBe(0);
      expect({ requests, complaints }).toEqual({ requests: [origin], complaints: [] });
    },
  );

  test('with 3: names the host, gives the next step, and draws lifetimes to scale', async () => {
    const { page, texts, follow } = await visit(FLEETS[3]);
    expect(await page.title()).toBe('web1.example.com: 1 certificate needs attention · certkeep');
    expect(await texts('header b')).toEqual(['web1.example.com']);
    expect(await texts('article h3')).toEqual(['example.org']);
    expect(await texts('.step')).toEqual([
      'Next step: Check the name of the key in environmentFile against the DNS server.',
    ]);
    expect(await texts('#healthy .name')).toEqual(['api.example.com', 'www.example.com']);
    expect(await texts('#history .state')).toEqual(['error', 'hooks', 'install', 'order']);
    const bar = page.getByRole('img', { name: '75% of its lifetime is left' });
    const boxes = [bar, bar.locator('.left'), bar.locator('.renewal')];
    const [whole, left, mark] = await Promise.all(boxes.map((part) => part.boundingBox()));
    expect(left.width / whole.width).toBeCloseTo(0.75);
    expect((mark.x - whole.x) / whole.width).toBeCloseTo(0.5);

    const day = page.getByRole('cell', { name: '1 renewal on 2030-02-02' });
    const column = await day.evaluate((cell) => cell.cellIndex);
    expect((await texts('#calendar th'))[column]).toBe('Sat');

    await follow('www.example.com');
    expect(await texts('dd')).toEqual([
      expect.stringMatching(
        /ok .* at 192\.0\.2\.10\s+ok .* at 2001:db8::10\s+asked 14 minutes ago/,
      ),
      'passed 3 hours ago',
      '0a1b',
    ]);
    expect(await texts('#history .state')).toEqual(['hooks', 'install', 'order']);
  });

  test('with 10,000: shows each kind of trouble in full, worst first', async () => {
    const { texts, follow } = await visit(FLEETS[10_000]);
    expect(await texts('article')).toEqual(
      [
        /^old\..*expired 2 days ago.*BADKEY.*Next step: Check.*31 orders failed.*next try in 4 hours/s,
        /^shop\..*stale shop\S+ at 192\.0\.2\.11.*Next step: Check.*ok shop\S+ at 192\.0\.2\.10/s,
        /^new\..*no real certificate.*too many.*On hold.*2030-01-31 16:48 UTC.*domain/s,
        /^blog\..*Rehearsal\s+failed.*at risk.*caa-forbids.*Next step: Add the record/s,
        /^brands\..*Issued without gone\.example\.net.*Issued by a fallback CA/s,
        /^due\..*was due 2 hours ago/s,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
    expect(await texts('.tile b')).toEqual(['5', '1', '9,994']);
    await follow('fallback CA 2');
    expect(await texts('.name')).toEqual(['brands.example.com', 'spare.example.com']);
    await follow('caa-forbids 1');
    expect(await texts('.name')).toEqual(['blog.example.org']);
  });

  test('with 10,000: the calendar counts each once, and leads to a day', async () => {
    const { page, texts, follow } = await visit(FLEETS[10_000]);
    const titles = await page.locator('#calendar a').evaluateAll((all) => all.map((a) => a.title));
    const counts = titles.map((title) => parseInt(title.replace(',', '')));
    expect(await texts('#calendar .facts span')).toContain('3 due now');
    expect(counts.reduce((sum, count) => sum + count)).toBe(10_000 - 3);
    const due = snapshot.certs.filter(({ renewAt }) => renewAt?.startsWith('2030-02-17'));
    await follow(`${due.length} renewals on 2030-02-17`);
    expect(await texts('#found b')).toEqual([`${due.length} certificates`]);
  });

  test('with 10,000, 4,000 of them in trouble: the filter holds through the pages', async () => {
    const { texts, follow, search } = await visit(fleets.tenThousand(4000));
    expect(await texts('h1')).toEqual(['4,005 certificates need attention']);
    await follow('401');
    expect(await texts('#troubled h2')).toEqual([expect.stringContaining('4,001–4,006 of 4,006')]);

    await follow('5,994 healthy');
    await search('site77');
    const seen = await texts('#healthy .name');
    await follow('Next');
    seen.push(...(await texts('#healthy .name')));
    const names = Array.from({ length: 100 }, (_, index) => `site${7700 + index}.example.net`);
    expect(seen.sort()).toEqual(names);
    expect(await texts('article')).toEqual([]);
    await follow('show all');
    expect(await texts('article')).toHaveLength(10);
  });

  test('shows all outside text as text, and fits the longest names on a phone', async () => {
    const text = '"><b id="bold">x</b> & `<i id="bold">`\u202e';
    const name = `${'a'.repeat(63)}.${'b'.repeat(63)}.example.com`;
    const cause = { code: text, message: text + name, hint: text + 'x'.repeat(5000) };
    const everywhere = {
      domains: [name, text],
      issuer: text,
      serial: text,
      holds: [{ scope: text, until: at(1), reason: text }],
      ...fleets.watched(fleets.served(text, name)),
      ...fleets.rehearsed({ ...cause, check: text, result: 'warning' }),
    };
    const troubled = statusOf(text, now, 3, {
      ...everywhere,
      ...fleets.failing(text, text, text),
      ...fleets.watched(fleets.served(text, name, 'down', cause)),
      missingNames: [text],
      warnings: [text],
      hosts: [text],
    });
    const history = [{ at: now, cert: name, event: 'error', ...cause }];
    const certs = [troubled, statusOf(name, now, 80, everywhere)];
    const configError = new CertkeepError(text, text, { hint: text });
    const shown = { ...snapshotOf(certs, history), host: text, configError };
    const { page, texts } = await visit(shown, PHONE);
    expect((await texts('.problem'))[0]).toContain('"><b id="bold">x</b> &');
    const views = [
      {},
      { cert: text },
      { cert: name },
      { q: text, show: text, code: text, day: text },
    ];
    for (const view of views) {
      await page.goto(`${origin}?${new URLSearchParams(view)}`);
      expect(await page.locator('#bold').count()).toBe(0);
      expect(await page.content()).not.toContain('\u202e');
      expect(await widthOf(page)).toBe(320);
    }
  });
});

const widthOf = (page) => page.locator('html').evaluate((html) => html.scrollWidth);

/** Runs in the browser. */
function coloursOfText(nodes) {
  const groundOf = (node) => {
    const colour = globalThis.getComputedStyle(node).backgroundColor;
    return colour.startsWith('rgba') ? groundOf(node.parentElement) : colour;
  };
  return nodes
    .filter((node) => [...node.childNodes].some((child) => child.nodeValue?.trim()))
    .map((node) => [globalThis.getComputedStyle(node).color, groundOf(node)]);
}

function contrast(colours) {
  const [darker, lighter] = colours.map(luminance).sort((a, b) => a - b);
  return (lighter + 0.05) / (darker + 0.05);
}

function luminance(colour) {
  const [red, green, blue] = colour.match(/\d+/g).map((part) => {
    const share = part / 255;
    return share <= 0.04045 ? share / 12.92 : ((share + 0.055) / 1.055) ** 2.4;
  });
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}
