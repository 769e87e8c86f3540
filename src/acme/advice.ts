// The code and the next step for each problem that a CA can report (RFC 8555 section 6.7).
import type { ChallengeType } from '../challenges/solver.js';

export type Advice = [code: string, hint: string];

const refused = (hint: string): Advice => ['ca-refused', hint];

export const UNAVAILABLE: Advice = ['ca-unavailable', "If it lasts, look at the CA's status page."];
export const LIMITED: Advice = [
  'rate-limited',
  'It is tried again when the limit allows. A second CA in `fallback` steps in if time is short.',
];
export const DEACTIVATED: Advice = [
  'account-deactivated',
  'Run `certkeep regenerate --account NAME` to register a new account.',
];
export const EAB_REQUIRED: Advice = [
  'eab-required',
  'Set `eab: { kid, hmacKeyFile }` to the values that the CA gave you.',
];
export const NO_MUST_STAPLE = 'Remove `ocspMustStaple`, or make the `csr` without Must-Staple.';
export const NEEDS_SHORTLIVED =
  "Set `profile: shortlived`, which Let's Encrypt requires for IP addresses, or remove the address.";

export const WITHOUT_A_NAME =
  'To do without a name, take it out of the config, or set `allowSubsetOfNames`.';

/** The limits that come back, or never end, unless something is done. */
const BY_LIMIT: [detail: RegExp, hint: string][] = [
  [
    /\bunpause\b/i,
    "The CA has paused these names, and waiting does not help. Mend their validation, then open the CA's link.",
  ],
  [
    /too many failed authorizations/,
    'Mend the validation of that name meanwhile; `certkeep doctor` tries it without the CA.',
  ],
  [
    /already issued for this exact set|too many new registrations/,
    'Check that `stateDir` is kept from run to run, and make experiments against a staging server.',
  ],
];
const CAA: Advice = ['caa-forbids', "Allow this CA in the domain's CAA records."];
const BAD_CONTACT: Advice = ['contact-refused', 'Correct `email`, or leave it out.'];
const NEW_ACCOUNT = refused('If it lasts, run `certkeep regenerate --account NAME`.');
const UNEXPLAINED = refused("Go by the CA's reason. If it names nothing to change, ask the CA.");

const BY_TYPE = new Map<string, Advice>([
  ['accountDoesNotExist', NEW_ACCOUNT],
  ['badCSR', ['csr-refused', 'Check `keyType`, `ocspMustStaple` and `csr` against this CA.']],
  ['badNonce', refused('Check that no proxy on the way caches or repeats requests.')],
  ['badPublicKey', refused('Choose another `keyType`, or run `certkeep regenerate NAME`.')],
  ['badSignatureAlgorithm', NEW_ACCOUNT],
  ['caa', CAA],
  ['dns', refused("Check the domain's name servers and DNSSEC; `certkeep doctor` asks them.")],
  ['externalAccountRequired', EAB_REQUIRED],
  ['invalidContact', BAD_CONTACT],
  ['invalidProfile', refused('Correct `profile`, or leave it out.')],
  ['rejectedIdentifier', ['name-refused', 'Correct or remove that name, or use another CA.']],
  ['unsupportedContact', BAD_CONTACT],
  ['unsupportedIdentifier', ['name-refused', 'Remove that name, or use a CA that offers it.']],
  ['userActionRequired', ['ca-needs-action', 'Do what the CA asks, then run certkeep again.']],
]);

/** For a request that was turned down. Where CAs use a vague type, the detail decides. */
export function adviceForRefusal(status: number, type: string, detail: string): Advice {
  if (status === 429 || type === 'rateLimited') {
    return [LIMITED[0], BY_LIMIT.find(([says]) => says.test(detail))?.[1] ?? LIMITED[1]];
  }
  // 501 means "not implemented", which no wait changes.
  if (status >= 500 && status !== 501) return UNAVAILABLE;
  // RFC 8555 section 7.3.6 gives a closed account no type of its own.
  const isClosed = /\baccount\b.{0,80}\b(deactivated|revoked)\b/i.test(detail);
  if (type === 'unauthorized' && isClosed) return DEACTIVATED;
  const [code, hint] = BY_TYPE.get(type) ?? UNEXPLAINED;
  if (/must.?staple/i.test(detail)) return [code, NO_MUST_STAPLE];
  if (/\bprofile\b.{0,80}\bip\b/i.test(detail)) return [code, NEEDS_SHORTLIVED];
  return [code, hint];
}

const BY_CHALLENGE = new Map<string, string>(
  Object.entries({
    'http-01': 'Check that port 80 of that name serves the challenge; `certkeep doctor` tries it.',
    'dns-01': 'Check that the public name servers get the record; `certkeep doctor` tries it.',
    'tls-alpn-01': 'Check that port 443 of that name reaches listenTLS with no TLS proxy between.',
  } satisfies Record<ChallengeType, string>),
);

function validationHint(type: string, challenge: string): string {
  if (type === 'serverInternal') return "The fault is the CA's. If it lasts, see its status page.";
  if (type === 'dns' && challenge !== 'dns-01') {
    return "Give that name an A or AAAA record that the CA can look up, and check the domain's DNSSEC.";
  }
  if (type === 'tls' && challenge === 'http-01') {
    return 'Port 80 redirects to HTTPS, and that handshake fails: mend it, or serve the challenge without a redirect.';
  }
  return BY_CHALLENGE.get(challenge) ?? 'The next run places a new order. If it lasts, ask the CA.';
}

/** For a challenge of this type that has failed with a problem of that type. */
export function adviceForValidation(type: string, challenge: string): Advice {
  return type === 'caa' ? CAA : ['validation-failed', validationHint(type, challenge)];
}
