import * as v from 'valibot';
import { CertkeepError, printable, type ErrorDetails } from '../system/errors.js';
import { parseRetryAfter, type HttpResponse } from '../system/http.js';
import { DAY } from '../system/time.js';
import { parseJson, ProblemSchema, type Problem } from './messages.js';
import type { Endpoint } from './pace.js';

/** Beyond any published rate limit. A slip at the CA must not stop renewals for good. */
const MAX_RETRY_AFTER = 31 * DAY;

/** A request that the CA turned down (RFC 8555 section 6.7). */
export class Refusal extends CertkeepError {
  /** Without its URN prefix; empty when the reply was no problem document. */
  readonly type: string;
  /** Whole, and as the CA sent it: not for printing. */
  readonly detail: string;
  readonly step: Endpoint;
  readonly status: number;

  constructor(
    { problem, step, status }: Refused,
    [code, hint]: Advice,
    message: string,
    details: ErrorDetails,
  ) {
    super(code, message, { hint, ...details });
    this.type = typeOf(problem);
    this.detail = problem?.detail ?? '';
    this.step = step;
    this.status = status;
  }
}

interface Refused {
  problem: Problem | undefined;
  step: Endpoint;
  status: number;
}

/** The CA could not confirm control of some names. */
export class ValidationError extends CertkeepError {
  constructor(
    /** As the config spells them, wildcards included. */
    readonly failedNames: string[],
    [code, hint]: Advice,
    message: string,
  ) {
    super(code, message, { hint });
  }
}

type Advice = [code: string, hint: string];

const REFUSED: Advice = ['ca-refused', 'Run `certkeep doctor`, and check the settings it names.'];
const UNAVAILABLE: Advice = ['ca-unavailable', "If it lasts, look at the CA's status page."];
const LIMITED: Advice = ['rate-limited', 'Wait, and make experiments against a staging server.'];
export const DEACTIVATED: Advice = [
  'account-deactivated',
  'Run `certkeep regenerate --account NAME` to register a new account.',
];
export const EAB_REQUIRED: Advice = [
  'eab-required',
  'Set `eab: { kid, hmacKeyFile }` to the values that the CA gave you.',
];
const BAD_CONTACT: Advice = ['contact-refused', 'Correct `email`, or leave it out.'];
const ADVICE = new Map<string, Advice>([
  ['externalAccountRequired', EAB_REQUIRED],
  ['invalidContact', BAD_CONTACT],
  ['unsupportedContact', BAD_CONTACT],
  ['rejectedIdentifier', ['name-refused', 'Correct or remove that name, or use another CA.']],
  ['unsupportedIdentifier', ['name-refused', 'Remove that name, or use a CA that offers it.']],
  ['badCSR', ['csr-refused', 'Check `keyType`, `ocspMustStaple` and `csr` against this CA.']],
  ['caa', ['caa-forbids', "Allow this CA in the domain's CAA records."]],
  ['userActionRequired', ['ca-needs-action', 'Do what the CA asks, then run certkeep again.']],
]);

export function typeOf(problem: Problem | undefined): string {
  return printable(problem?.type.split(':').at(-1) ?? '', 60);
}

export function describeProblem(problem: Problem): string {
  const details = (problem.subproblems ?? []).map(
    ({ identifier, detail = '' }) => `${identifier?.value ?? ''}: ${detail}`,
  );
  const text = printable([problem.detail ?? 'no reason given', ...details].join('; '), 800);
  return `${text} (${typeOf(problem)})`;
}

export function retryAtOf(response: HttpResponse, now: number): number | undefined {
  const retryAt = parseRetryAfter(response.headers['retry-after'], now);
  return retryAt === undefined ? undefined : Math.min(retryAt, now + MAX_RETRY_AFTER);
}

function adviceFor(status: number, problem: Problem | undefined): Advice {
  const type = typeOf(problem);
  if (status === 429 || type === 'rateLimited') return LIMITED;
  if (status >= 500) return UNAVAILABLE;
  // RFC 8555 section 7.3.6 gives a closed account no type of its own.
  const isClosed = /\baccount\b.{0,80}\b(deactivated|revoked)\b/i.test(problem?.detail ?? '');
  return type === 'unauthorized' && isClosed ? DEACTIVATED : (ADVICE.get(type) ?? REFUSED);
}

export function refusalOf(
  url: string,
  step: Endpoint,
  response: HttpResponse,
  now: number,
): Refusal {
  const { status } = response;
  const parsed = v.safeParse(ProblemSchema, parseJson(response.body));
  const problem = parsed.success ? parsed.output : undefined;
  const advice = adviceFor(status, problem);
  const isBusy = advice === LIMITED || advice === UNAVAILABLE;
  const retryAt = isBusy ? retryAtOf(response, now) : undefined;
  const { host } = new URL(url);
  const message = problem
    ? `${host} refused the request: ${describeProblem(problem)}`
    : `${host} answered with HTTP ${String(status)} and no ACME message`;
  const transient = advice === UNAVAILABLE || retryAt !== undefined;
  return new Refusal({ problem, step, status }, advice, message, { retryAt, transient });
}

export function isRefusal(error: unknown, ...types: string[]): error is Refusal {
  return error instanceof Refusal && types.includes(error.type);
}

/** The CA objects to what was asked, as opposed to being down, busy or closed to this account. */
export function isObjection(error: unknown): error is Refusal {
  const others = [LIMITED, UNAVAILABLE, DEACTIVATED];
  return error instanceof Refusal && !others.some(([code]) => code === error.code);
}

/** The stored account URL may be unknown to the CA, or belong to another key. */
export function suggestsLostAccount(error: unknown): boolean {
  if (!isObjection(error)) return false;
  if (error.type === 'accountDoesNotExist' || error.type === 'unauthorized') return true;
  const blamesSigner = /JWS|signature|key ?id|\bkid\b|\baccount\b/i.test(error.message);
  return isRefusal(error, 'malformed', 'badSignatureAlgorithm') && blamesSigner;
}
