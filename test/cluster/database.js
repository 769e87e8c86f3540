import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { generateIdentity } from 'age-encryption';
import pg from 'pg';
import { findProgram } from '../../pebble/servers.js';
import { silentLogger, systemClock } from '../../src/system/context.js';
import { tempDir } from '../support/cli.js';

export const context = {
  clock: systemClock,
  log: silentLogger,
  signal: new AbortController().signal,
};

export async function sql(url, text, values) {
  const client = new pg.Client(url);
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/** The `store` setting for a URL. Without a key, a new age identity is made. */
export async function storeFiles(url, key) {
  const directory = tempDir();
  const files = { urlFile: join(directory, 'store.url'), keyFile: join(directory, 'store.key') };
  writeFileSync(files.urlFile, `${url}\n`, { mode: 0o600 });
  writeFileSync(files.keyFile, key ?? `# test\n${await generateIdentity()}\n`, { mode: 0o600 });
  return files;
}

function runTool(name, ...args) {
  const { path, env } = findProgram(name);
  return promisify(execFile)(path, args, { env });
}

const CLEAN = ['--clean', '--if-exists'];

/**
 * Resolves with a function that restores the dump, and rejects if any statement of it fails.
 * `parts` are flags that pick from one in the custom format.
 */
export async function dump(url, format = 'plain') {
  const file = join(tempDir(), 'dump');
  const flags = { plain: [], clean: CLEAN, custom: ['-Fc'] }[format];
  await runTool('pg_dump', ...flags, '-f', file, url);
  return (target = url, ...parts) =>
    format === 'custom'
      ? runTool('pg_restore', ...(parts.length > 0 ? parts : CLEAN), '-e', '-d', target, file)
      : runTool('psql', '-X', '-v', 'ON_ERROR_STOP=1', '-f', file, target);
}

/** `dropdb --force; createdb` */
export async function recreate({ postgres, url }) {
  const name = new URL(url).pathname.slice(1);
  await sql(postgres.url, `DROP DATABASE ${name} WITH (FORCE)`);
  await sql(postgres.url, `CREATE DATABASE ${name}`);
}

let databases = 0;

export async function newDatabase(postgres) {
  const name = `store_${++databases}`;
  await sql(postgres.url, `CREATE DATABASE ${name}`);
  const url = postgres.url.replace(/postgres$/, name);
  return { url, files: await storeFiles(url) };
}
