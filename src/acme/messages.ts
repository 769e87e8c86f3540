import * as v from 'valibot';
import { CertkeepError, printable } from '../system/errors.js';

// The CA's messages (RFC 8555 section 7.1), as far as certkeep reads them.

const url = v.pipe(v.string(), v.maxLength(2048), v.url());
const identifier = v.object({ type: v.string(), value: v.string() });
/** A field that is only shown, and so must not fail a message. */
const remark = v.fallback(v.optional(v.string()), undefined);

export const ProblemSchema = v.object({
  type: v.string(),
  detail: remark,
  subproblems: v.fallback(
    v.optional(v.array(v.object({ detail: remark, identifier: v.optional(identifier) }))),
    undefined,
  ),
});
export type Problem = v.InferOutput<typeof ProblemSchema>;
const problem = v.fallback(v.optional(ProblemSchema), undefined);

export const DirectorySchema = v.object({
  newNonce: url,
  newAccount: url,
  newOrder: url,
  revokeCert: v.optional(url),
  keyChange: v.optional(url),
  renewalInfo: v.fallback(v.optional(url), undefined),
  meta: v.optional(
    v.object({
      termsOfService: remark,
      caaIdentities: v.fallback(v.optional(v.array(v.string())), undefined),
      externalAccountRequired: v.fallback(v.optional(v.boolean()), undefined),
      profiles: v.fallback(v.optional(v.record(v.string(), v.unknown())), undefined),
    }),
    {},
  ),
});
export type Directory = v.InferOutput<typeof DirectorySchema>;

export const AccountSchema = v.object({ status: v.string() });

export const OrderSchema = v.object({
  url,
  status: v.picklist(['pending', 'ready', 'processing', 'valid', 'invalid']),
  identifiers: v.array(identifier),
  authorizations: v.pipe(v.nullish(v.array(url), []), v.maxLength(1000)),
  finalize: url,
  certificate: v.nullish(v.string()),
  error: problem,
});
export type Order = v.InferOutput<typeof OrderSchema>;

export const AuthorizationSchema = v.object({
  url,
  status: v.string(),
  identifier,
  wildcard: v.nullish(v.boolean()),
  challenges: v.nullish(
    v.array(v.object({ type: v.string(), url, status: v.string(), token: remark, error: problem })),
    [],
  ),
});
export type Authorization = v.InferOutput<typeof AuthorizationSchema>;

const FailedAttempt = v.object({ status: v.literal('pending'), error: ProblemSchema });

/** Of a challenge: the CA has tried it, and does not go on by itself. */
export const isFailedAttempt = (challenge: unknown): boolean => v.is(FailedAttempt, challenge);

const time = v.pipe(v.string(), v.transform(Date.parse), v.finite());

/** RFC 9773 section 4.2. */
export const RenewalInfoSchema = v.object({
  suggestedWindow: v.pipe(
    v.object({ start: time, end: time }),
    v.check(({ start, end }) => start < end),
  ),
  explanationURL: remark,
});

export function badReply(message: string): CertkeepError {
  return new CertkeepError('ca-bad-reply', message, {
    hint: 'Check that `server` is an ACME directory URL, and that no proxy rewrites the replies.',
  });
}

export function parseMessage<Schema extends v.GenericSchema>(
  schema: Schema,
  data: unknown,
  what: string,
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, data, { abortEarly: true });
  if (result.success) return result.output;
  const field = v.getDotPath(result.issues[0]);
  const reason = field === null ? 'it is not a JSON object' : `bad "${printable(field, 80)}"`;
  throw badReply(`the CA's ${what} cannot be used: ${reason}`);
}

/** Undefined when the body is not JSON. */
export function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}
