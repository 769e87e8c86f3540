import * as v from 'valibot';
import { CertkeepError, printable, type ErrorDetails } from '../system/errors.js';
import { parseRetryAfter, type HttpResponse } from '../system/http.js';
import { DAY } from '../system/time.js';
import { adviceForRefusal, DEACTIVATED, LIMITED, UNAVAILABLE, type Advice } from './advice.js';
import { parseJson, ProblemSchema, type Problem } from './messages.js';
import type { Endpoint } from './pace.js';

/** Beyond any published rate limit. A slip at the CA must not stop renewals for good. */
export const MAX_RETRY_AFTER = 31 * DAY;

const MAX_DETAIL = 800;
const MAX_LINK = 8192;
const MAX_LINKS = 3;
const MAX_REASONS = 5;
const MAX_NAMES = 1000;

/** A request that the CA turned down (RFC 8555 section 6.7). */
export class Refusal extends CertkeepError {
  /** Without its URN prefix; empty when the reply was no problem document. */
  readonly type: string;
  /** Whole, and as the CA sent it: not for printing. */
  readonly detail: string;
  readonly step: Endpoint;
  readonly status: number;
  /** What the clock showed when `retryAt` was worked out. */
  readonly at: number;

  constructor(
    { problem, step, status, at }: Refused,
    [code, hint]: Advice,
    message: string,
    details: ErrorDetails,
  ) {
    super(code, message, { hint, ...details });
    this.type = typeOf(problem);
    this.detail = problem?.detail ?? '';
    this.step = step;
    this.status = status;
    this.at = at;
  }
}

interface Refused {
  problem: Problem | undefined;
  step: Endpoint;
  status: number;
  at: number;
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

export function typeOf(problem: Problem | undefined): string {
  return printable(problem?.type.split(':').at(-1) ?? '', 60);
}

/** Cut short if need be, but with its links whole: one may be the only way to unpause an account. */
function shorten(text: string): string {
  const line = printable(text, Infinity);
  if (line.length <= MAX_DETAIL) return line;
  const links = [...line.matchAll(/https?:\/\/\S+/g)]
    .filter(({ index, 0: link }) => index + link.length > MAX_DETAIL && link.length <= MAX_LINK)
    .slice(0, MAX_LINKS);
  const start = line.slice(0, Math.min(MAX_DETAIL, links[0]?.index ?? Infinity)).trimEnd();
  return [`${start}…`, ...links.map(([link]) => link)].join(' ');
}

export function describeProblem({ subproblems = [], ...problem }: Problem): string {
  const reasons = subproblems
    .slice(0, MAX_NAMES)
    .map(({ identifier, detail }) => ({ name: identifier?.value ?? '', reason: detail ?? '' }));
  const text = shorten(problem.detail ?? 'no reason given');
  return `${[text, ...describeEach(reasons, shorten)].join('; ')} (${typeOf(problem)})`;
}

/** Every name, and the reasons of the first few. */
export function describeEach<Reason>(
  failures: { name: string; reason: Reason }[],
  describe: (reason: Reason) => string,
): string[] {
  const told = failures
    .slice(0, MAX_REASONS)
    .map(({ name, reason }) => `${printable(name, 255)}: ${describe(reason)}`);
  const rest = failures.slice(MAX_REASONS).map(({ name }) => printable(name, 255));
  return rest.length > 0 ? [...told, `also ${rest.join(', ')}`] : told;
}

export function retryAtOf(response: HttpResponse, now: number): number | undefined {
  const retryAt = parseRetryAfter(response.headers['retry-after'], now);
  return retryAt === undefined ? undefined : Math.min(retryAt, now + MAX_RETRY_AFTER);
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
  const advice = adviceForRefusal(status, typeOf(problem), problem?.detail ?? '');
  const isBusy = advice[0] === LIMITED[0] || advice === UNAVAILABLE;
  const retryAt = isBusy ? retryAtOf(response, now) : undefined;
  const { host } = new URL(url);
  const message = problem
    ? `${host} refused the request: ${describeProblem(problem)}`
    : `${host} answered with HTTP ${String(status)} and no ACME message`;
  const transient = advice === UNAVAILABLE || retryAt !== undefined;
  return new Refusal({ problem, step, status, at: now }, advice, message, { retryAt, transient });
}

export function isRefusal(error: unknown, ...types: string[]): error is Refusal {
  return error instanceof Refusal && types.includes(error.type);
}

/** The CA objects to what was asked, as opposed to being down, busy or closed to this account. */
export function isObjection(error: unknown): error is Refusal {
  const others = [LIMITED, UNAVAILABLE, DEACTIVATED];
  return error instanceof Refusal && !others.some(([code]) => code === error.code);
}

/** The CA objects to who signed, not to what was asked. */
export function blamesAccount(error: unknown): boolean {
  if (!isObjection(error)) return false;
  if (error.type === 'accountDoesNotExist') return true;
  const namesSigner = /JWS|signature|key ?id|\bkid\b/i.test(error.detail);
  return isRefusal(error, 'malformed', 'unauthorized') && namesSigner;
}

/** The stored account URL may be unknown to the CA, or belong to another key. */
export function suggestsLostAccount(error: unknown): boolean {
  if (!isObjection(error)) return false;
  const { type, detail } = error;
  if (blamesAccount(error) || ['unauthorized', 'badSignatureAlgorithm'].includes(type)) return true;
  return type === 'malformed' && /\baccount\b/i.test(detail);
}

/** smallstep answers so for an account that it does not know, and any CA for a fault of its own. */
export function isBareFault(error: unknown): boolean {
  return error instanceof Refusal && error.status === 500 && error.type === '';
}

/** Pebble answers 500 when `replaces` names a certificate that it cannot find. */
export function lacksCertificate(error: unknown): error is Refusal {
  return error instanceof Refusal && error.status === 500 && /certificate/i.test(error.detail);
}
