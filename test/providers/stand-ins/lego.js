// What people write for lego's httpreq and exec providers: an endpoint, and an nsupdate script.
import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../../pebble/servers.js';
import { tempDir } from '../../support/cli.js';
import { serve } from './server.js';

export async function startHttpreq(bind, { raw = false, ...options } = {}) {
  const server = await serve(({ path, headers, body }) => {
    if (headers.authorization !== `Basic ${btoa('dummy-user:dummy-password')}`) {
      return { status: 401, body: 'Unauthorized' };
    }
    const verb = { '/dns/present': 'add', '/dns/cleanup': 'delete' }[path];
    const message = JSON.parse(body);
    const expected = raw ? 'domain,token,keyAuth' : 'fqdn,value';
    if (!verb || Object.keys(message).join() !== expected) return { status: 400, body: 'Bad' };
    const name = raw ? `_acme-challenge.${message.domain}.` : message.fqdn;
    if (!name.endsWith('.')) return { status: 400, body: 'Not fully qualified' };
    const value = raw
      ? createHash('sha256').update(message.keyAuth).digest('base64url')
      : message.value;
    bind.update(`update ${verb} ${name} 1 TXT "${value}"`);
    return { status: 200 };
  }, options);
  return {
    ...server,
    credentials: {
      HTTPREQ_ENDPOINT: `${server.url}/dns`,
      HTTPREQ_USERNAME: 'dummy-user',
      HTTPREQ_PASSWORD: 'dummy-password',
      ...(raw && { HTTPREQ_MODE: 'RAW' }),
    },
    refusedCredentials: { HTTPREQ_PASSWORD: 'marked-secret' },
  };
}

export function writeScript(body) {
  const path = join(tempDir(), 'update-dns');
  writeFileSync(path, `#!/bin/sh -e\n${body}\n`, { mode: 0o755 });
  return path;
}

/** With `replaces`, it keeps one value at a name, as the scripts for some DNS hosts do. */
export function startExec(bind, { raw = false, replaces = false } = {}) {
  const nsupdate = findProgram('nsupdate');
  const digest = 'openssl dgst -sha256 -binary | openssl base64 | tr +/ -_ | tr -d =';
  const script = writeScript(`
    ${raw ? `[ "$2" = -- ]; name=_acme-challenge.$3.; value=$(printf %s "$5" | ${digest})` : 'name=$2; value=$3'}
    case $1 in present) verb=add ;; cleanup) verb=delete ;; esac
    echo "using $ZONE_SECRET" >&2
    printf '%s\\n' 'server 127.0.0.1 ${bind.port}' "key hmac-sha256:${bind.key.name} $ZONE_SECRET" \\
      ${replaces ? '"update delete $name TXT"' : ''} "update $verb $name 1 TXT \\"$value\\"" send |
      '${nsupdate.path}'`);
  return {
    credentials: {
      EXEC_PATH: script,
      ZONE_SECRET: bind.key.secret,
      ...(raw && { EXEC_MODE: 'RAW' }),
    },
    refusedCredentials: { ZONE_SECRET: btoa('marked-secret') },
    stop() {},
  };
}
