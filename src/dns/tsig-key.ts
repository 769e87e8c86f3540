export interface TsigAlgorithm {
  wireName: string;
  hash: string;
  macBytes: number;
}

export interface TsigKey {
  /** Lower case, with no final dot. */
  name: string;
  algorithm: TsigAlgorithm;
  secret: Buffer;
}

const HASH_BITS = new Map([
  ['md5', 128],
  ['sha1', 160],
  ['sha224', 224],
  ['sha256', 256],
  ['sha384', 384],
  ['sha512', 512],
]);

export const TSIG_ALGORITHMS = [...HASH_BITS.keys()].map((hash) => `hmac-${hash}`);

/** Takes any case, a final dot, MD5's long name, and BIND's truncated forms (`hmac-sha256-128`). */
export function parseAlgorithm(text: string): TsigAlgorithm | undefined {
  const [, hash = '', truncation] =
    /^hmac-(md5|sha\d+)(?:-(\d+)|\.sig-alg\.reg\.int)?\.?$/.exec(text.toLowerCase()) ?? [];
  const fullBits = HASH_BITS.get(hash);
  if (fullBits === undefined) return undefined;
  const bits = Number(truncation ?? fullBits);
  // RFC 8945 section 5.2.2.1.
  if (bits % 8 !== 0 || bits > fullBits || bits < Math.max(80, fullBits / 2)) return undefined;
  const wireName = hash === 'md5' ? 'hmac-md5.sig-alg.reg.int' : `hmac-${hash}`;
  return { wireName, hash, macBytes: bits / 8 };
}

/** Node's own decoder skips what is not base64, which would turn a typing slip into BADSIG. */
export function parseSecret(text: string): Buffer | undefined {
  const compact = text.replace(/\s/g, '');
  return /^[A-Za-z0-9+/]{2,}={0,2}$/.test(compact) ? Buffer.from(compact, 'base64') : undefined;
}

export interface KeyStatement {
  name: string;
  algorithm: string;
  secret: string;
}

/** Quoted strings, the three kinds of comment, punctuation, and words. */
const TOKEN = /"[^"]*"?|(?:#|\/\/).*|\/\*[^]*?(?:\*\/|$)|[{};]|[^\s{};"]+/g;

/** The first `key` statement of a file in named.conf's syntax, such as tsig-keygen writes. */
export function parseKeyFile(text: string): KeyStatement | undefined {
  const words = (text.match(TOKEN) ?? [])
    .filter((token) => !/^(?:#|\/\/|\/\*)/.test(token))
    .map((token) => token.replaceAll('"', ''));
  const start = words.findIndex((word, index) => word === 'key' && words[index + 2] === '{');
  const end = words.indexOf('}', start);
  if (start < 0 || end < 0) return undefined;
  const body = words.slice(start + 3, end);
  const clause = (keyword: string): string | undefined =>
    body.find((word, index) => body[index - 1] === keyword && word !== ';');
  const [name, algorithm, secret] = [words[start + 1], clause('algorithm'), clause('secret')];
  return name && algorithm && secret ? { name, algorithm, secret } : undefined;
}
