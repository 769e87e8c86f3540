import * as v from 'valibot';
import type { Challenge, ChallengeType, Solver } from '../challenges/solver.js';
import type { Solvers } from '../challenges/solvers.js';
import type { CertSettings, ChallengeSettings } from '../config/settings.js';
import { type Context, forCert } from '../system/context.js';
import { toCertkeepError } from '../system/errors.js';
import { sendNotice } from './postgres/hosts.js';
import type { PostgresStore } from './postgres/store.js';

/** The collection of challenges that are being validated, by certificate name. */
export const CHALLENGES = 'challenges';

// Tokens become file names on the hosts that read this.
const announcementSchema = v.object({
  nonce: v.pipe(v.string(), v.regex(/^[\w-]{1,64}$/)),
  hostId: v.string(),
  /** Reached only if the ordering host died, and no other took over. */
  expiresAt: v.number(),
  challenges: v.array(
    v.object({
      type: v.picklist(['http-01', 'dns-01', 'tls-alpn-01']),
      domain: v.pipe(v.string(), v.regex(/^[\w*.:-]{1,255}$/)),
      token: v.pipe(v.string(), v.regex(/^[\w-]{1,255}$/)),
      keyAuthorization: v.pipe(v.string(), v.regex(/^[\w-]+\.[\w-]+$/)),
    }),
  ),
});

export type Announcement = v.InferOutput<typeof announcementSchema>;

export function parseAnnouncement(value: unknown): Announcement | undefined {
  const parsed = v.safeParse(announcementSchema, value);
  return parsed.success ? parsed.output : undefined;
}

/** A daemon's reply travels as a notice: `answer/NONCE/ready`, or an error code for `ready`. */
export const READY = 'ready';
export const answerPrefix = (nonce: string): string => `answer/${nonce}/`;

/** A provider's record is the same from wherever it is seen, so it is not listed here. */
const TYPE_SERVED: Partial<Record<ChallengeSettings['kind'], ChallengeType>> = {
  webroot: 'http-01',
  listenHTTP: 'http-01',
  listenTLS: 'tls-alpn-01',
  listenDNS: 'dns-01',
};

export function isServedByHosts(cert: CertSettings, domain: string): boolean {
  const settings = cert.perDomain[domain] ?? cert.challenge;
  return settings !== undefined && settings.kind in TYPE_SERVED;
}

interface Answer {
  nonce: string;
  challenges: Challenge[];
  solver?: Solver;
  outcome: string;
}

export interface ResponderOptions {
  store: PostgresStore;
  hostId: string;
  certs: () => CertSettings[];
  solvers: Solvers;
  context: Context;
}

/** Puts up other hosts' challenges. Where they go is always taken from this host's own config. */
export class Responder {
  private readonly answers = new Map<string, Answer>();
  private readonly queues = new Map<string, Promise<void>>();
  private closed = false;

  constructor(private readonly options: ResponderOptions) {}

  /** Makes this host's answers for a certificate match the store. Never rejects. */
  sync(name: string): Promise<void> {
    const done = (this.queues.get(name) ?? Promise.resolve())
      .then(() => this.update(name))
      .catch((error: unknown) => {
        this.options.context.log.debug(toCertkeepError(error).message, { cert: name });
      })
      .finally(() => {
        if (this.queues.get(name) === done) this.queues.delete(name);
      });
    this.queues.set(name, done);
    return done;
  }

  async syncAll(): Promise<void> {
    const names = new Set([...(await this.options.store.list(CHALLENGES)), ...this.answers.keys()]);
    for (const name of names) void this.sync(name);
  }

  async close(): Promise<void> {
    this.closed = true;
    await Promise.all(this.queues.values());
    await Promise.allSettled([...this.answers.keys()].map((name) => this.takeDown(name)));
  }

  private async update(name: string): Promise<void> {
    if (this.closed) return;
    const { store, hostId, context } = this.options;
    const found = parseAnnouncement(await store.get(CHALLENGES, name));
    const wanted = found && found.expiresAt > context.clock.now() ? found : undefined;
    if (this.answers.get(name)?.nonce !== wanted?.nonce) await this.takeDown(name);
    if (!wanted) return;
    // An `issue` on this same host has put up its own answers, and may hold the port.
    const challenges = wanted.hostId === hostId ? [] : wanted.challenges;
    const answer = this.answers.get(name) ?? (await this.putUp(name, wanted.nonce, challenges));
    this.answers.set(name, answer);
    await sendNotice(store.link, answerPrefix(answer.nonce) + answer.outcome);
  }

  private async putUp(name: string, nonce: string, asked: Challenge[]): Promise<Answer> {
    const context = forCert(this.options.context, name);
    const cert = settingsToAnswer(this.options.certs(), name, asked);
    const challenges = asked.filter(({ domain }) => cert?.domains.includes(domain));
    const answer: Answer = { nonce, challenges, outcome: READY };
    if (!cert || challenges.length === 0) return answer;
    try {
      answer.solver = await this.options.solvers.solverFor(cert, context);
      await answer.solver.present(challenges);
    } catch (cause) {
      const { code, message, hint } = toCertkeepError(cause);
      context.log.error(`cannot answer another host's challenge: ${message}`, { code, hint });
      answer.outcome = code;
    }
    return answer;
  }

  private async takeDown(name: string): Promise<void> {
    const answer = this.answers.get(name);
    this.answers.delete(name);
    await answer?.solver?.cleanUp(answer.challenges);
  }
}

/**
 * In a rolling change this host may not know the name or the certificate yet. It then answers in
 * the way that its other certificates use for that type of challenge.
 */
function settingsToAnswer(
  certs: CertSettings[],
  name: string,
  challenges: Challenge[],
): CertSettings | undefined {
  const own = certs.find((cert) => cert.name === name);
  const base = own ?? certs[0];
  if (!base) return undefined;
  const perDomain: Record<string, ChallengeSettings> = {};
  for (const { domain, type } of challenges) {
    const serves = (settings?: ChallengeSettings): boolean =>
      settings !== undefined && TYPE_SERVED[settings.kind] === type;
    const settings =
      [own?.perDomain[domain], own?.challenge].find(serves) ??
      certs.flatMap((cert) => [cert.challenge, ...Object.values(cert.perDomain)]).find(serves);
    if (settings) perDomain[domain] = settings;
  }
  return { ...base, name, domains: Object.keys(perDomain), perDomain, challenge: undefined };
}
