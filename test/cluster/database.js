import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { generateIdentity } from 'age-encryption';
import pg from 'pg';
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

let databases = 0;

export async function newDatabase(postgres) {
  const name = `store_${++databases}`;
  await sql(postgres.url, `CREATE DATABASE ${name}`);
  const url = postgres.url.replace(/postgres$/, name);
  return { url, files: await storeFiles(url) };
}
