// Real keys and certificates. Making and decoding them would be most of a sequence's time, so each
// sequence draws on one stock of keys, and what has been decoded or verified is remembered.
import * as crypto from 'node:crypto';
import { promisify } from 'node:util';

const REMEMBERED = 2000;
const memories = [];

function remembering(compute) {
  const known = new Map();
  memories.push(known);
  return (text) => {
    if (!known.has(text)) known.set(text, compute(text));
    return known.get(text);
  };
}

/** Has a method of `object` give its first result for the same argument again. */
function rememberCalls(object, method, keyOf = (argument) => argument) {
  const [original, results] = [object[method].bind(object), new Map()];
  object[method] = (argument) => {
    const key = keyOf(argument);
    if (!results.has(key)) results.set(key, original(argument));
    return results.get(key);
  };
  return object;
}

const withExports = (key) => rememberCalls(key, 'export', JSON.stringify);
export const privateKeyOf = remembering((pem) => crypto.createPrivateKey(pem));
const publicKeyOf = remembering((key) => withExports(crypto.createPublicKey(key)));
export const certificateOf = remembering((pem) =>
  rememberCalls(rememberCalls(new crypto.X509Certificate(pem), 'verify'), 'checkPrivateKey'),
);

export const leafOf = (text) =>
  certificateOf(/-----BEGIN CERT[^]*?-----END[^\n]*\n/.exec(text)?.[0]);

const stock = [];

export function keyNumber(number) {
  const create = () => crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey;
  return (stock[number] ??= withExports(create()));
}

/** `node:crypto` for the processes of one sequence. Key 0 is the CA's. */
export function openCrypto() {
  // Only between sequences: within one, leaves are compared by identity.
  for (const known of memories) if (known.size > REMEMBERED) known.clear();
  let drawn = 0;
  const generate = async () => ({ privateKey: keyNumber(++drawn) });
  return {
    ...crypto,
    generateKeyPair: Object.assign(() => {}, { [promisify.custom]: generate }),
    createPrivateKey: ({ key }) => privateKeyOf(key),
    createPublicKey: publicKeyOf,
    X509Certificate: function (pem) {
      return certificateOf(pem);
    },
  };
}
