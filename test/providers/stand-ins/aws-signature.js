// Checks Signature Version 4, so that a request changed after signing is refused.
import { createHash, createHmac } from 'node:crypto';

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const hmac = (key, text) => createHmac('sha256', key).update(text).digest();
const AUTHORIZATION = /Credential=([^/]+)\/(\S+), SignedHeaders=(\S+), Signature=(\w+)/;

export function keyIdOf(request) {
  return AUTHORIZATION.exec(request.headers.authorization)?.[1];
}

export function isSignedWith(secret, { method, path, query, headers, body }) {
  const [, , scope, signed, signature] = AUTHORIZATION.exec(headers.authorization);
  const pairs = [...query].map((pair) => pair.map(encodeURIComponent).join('='));
  const lines = signed.split(';').map((name) => `${name}:${headers[name]}\n`);
  const canonical = [method, path, pairs.sort().join('&'), lines.join(''), signed, sha256(body)];
  const text = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, sha256(canonical.join('\n'))];
  const key = scope.split('/').reduce(hmac, `AWS4${secret}`);
  return hmac(key, text.join('\n')).toString('hex') === signature;
}
