import type { Credentials, DnsProvider, TxtRecord } from '../../providers/provider.js';
import type { DnsSettings } from '../config/settings.js';
import { canonical } from '../dns/names.js';
import type { Context } from '../system/context.js';
import { CertkeepError, messageOf } from '../system/errors.js';
import { retry } from '../system/retry.js';
import { formatDuration, MINUTE, SECOND } from '../system/time.js';
import { dnsRecordOf, forEachName, type Method } from './method.js';
import type { Claim, NameTurns } from './name-turns.js';
import { locate, placeAt, type Place, type Search } from './placement.js';
import { awaitPropagation } from './propagation.js';
import type { Challenge } from './solver.js';

interface Answer {
  challenge: Challenge;
  place: Place;
}

/** A provider, and what one certificate uses it with. */
export interface DnsHost {
  provider: DnsProvider;
  dns: DnsSettings;
  credentials: Credentials;
  turns: NameTurns;
}

/** Most providers remove one record at a time, and a certificate may have a thousand. */
const CLEAN_UP_MS_PER_RECORD = 5 * SECOND;
/** With no more room than this, a host pushes the oldest value out, whoever still needs it. */
const FEW_VALUES = 2;
/** Such hosts tell the oldest value by a time in whole seconds. */
const SHORTEST_REST_MS = 1100;

function recordOf({ challenge, place: { name, zone } }: Answer): TxtRecord {
  const { domain, value } = dnsRecordOf(challenge);
  const { token, keyAuthorization } = challenge;
  return { name, zone, domain, value, token, keyAuthorization };
}

function searchOf({ provider, dns, credentials }: DnsHost, { signal, log }: Context): Search {
  const own = dns.zone === undefined ? undefined : [canonical(dns.zone)];
  return {
    resolver: { resolvers: dns.resolvers, authorities: provider.resolvers, signal },
    allowed: own ? { zones: own, setting: 'dnsZone' } : provider.allowedZones,
    needsZone: provider.needsZone ?? true,
    followsCnames: !/^(1|t|true)$/i.test(credentials.get('LEGO_DISABLE_CNAME_SUPPORT') ?? ''),
    // That target is often an apex, whose SPF record would go too. Hosts of few values keep none.
    triesWildcards:
      !provider.removesWholeName || (provider.maxValuesPerName ?? Infinity) <= FEW_VALUES,
    log,
  };
}

async function answersFor(challenges: Challenge[], search: Search): Promise<Answer[]> {
  const { signal } = search.resolver;
  const wanted = challenges.map((challenge) => ({ challenge, name: dnsRecordOf(challenge).name }));
  const groups = await forEachName(wanted, async (start, atName) => {
    const place = await retry(() => locate(start, search), { signal, attempts: 2 });
    return atName.map(({ challenge }) => ({ challenge, place }));
  });
  return groups.flat();
}

async function pastWildcards(answers: Answer[], search: Search): Promise<Answer[]> {
  const moved: Answer[] = [];
  for (const { challenge, place } of answers) {
    const next = place.beyond === undefined ? place : await placeAt(place.beyond, search);
    moved.push({ challenge, place: next });
  }
  return moved;
}

/** Another run may have written at either end of a wildcard CNAME, and one end may well refuse. */
async function removeAtBothEnds(answers: Answer[], provider: DnsProvider, search: Search) {
  if (answers.length === 0) return;
  const remove = (some: Answer[]) => provider.remove(some.map(recordOf), search.resolver.signal);
  const [near] = await Promise.allSettled([remove(answers)]);
  const [far] = await Promise.allSettled([pastWildcards(answers, search).then(remove)]);
  if (near.status === 'rejected' && far.status === 'rejected') throw near.reason;
}

/** The answers by each name at which their values may end up. */
function byName(answers: Answer[], provider: DnsProvider): Map<string, Answer[]> {
  const groups = new Map<string, Answer[]>();
  for (const answer of answers) {
    const { name, seenAt = name, beyond } = answer.place;
    const names = beyond === undefined ? [seenAt] : [seenAt, beyond];
    for (const key of new Set(names.map((each) => provider.storedAt?.(each) ?? each))) {
      groups.set(key, [...(groups.get(key) ?? []), answer]);
    }
  }
  return groups;
}

/** How many values one name of this provider takes at a time. */
function roomOf({ sequenceIntervalSeconds, maxValuesPerName = Infinity }: DnsProvider): number {
  return sequenceIntervalSeconds === undefined ? maxValuesPerName : 1;
}

function restOf(provider: DnsProvider): number {
  const least = roomOf(provider) <= FEW_VALUES ? SHORTEST_REST_MS : 0;
  return (provider.sequenceIntervalSeconds ?? 0) * SECOND || least;
}

function claimsOf(answers: Answer[], provider: DnsProvider): Claim[] {
  const room = roomOf(provider);
  const isAlone = room <= FEW_VALUES || provider.removesWholeName;
  if (!isAlone && room === Infinity) return [];
  return [...byName(answers, provider)].map(([name, { length }]) => ({
    name,
    share: isAlone ? 1 : Math.min(length / room, 1),
    restMs: restOf(provider),
  }));
}

async function withinCleanUpTime(count: number, work: (signal: AbortSignal) => Promise<void>) {
  const timeoutMs = MINUTE + count * CLEAN_UP_MS_PER_RECORD;
  const signal = AbortSignal.timeout(timeoutMs);
  try {
    await work(signal);
  } catch (error) {
    if (!signal.aborted) throw error;
    const message = `the DNS provider did not finish in ${formatDuration(timeoutMs)}`;
    throw new CertkeepError('timeout', message, { hint: 'Check that the DNS host answers.' });
  }
}

/** DNS-01 (RFC 8555 section 8.4) through whoever hosts the zone. */
export class ProviderMethod implements Method {
  readonly #search: Search;
  /** By token, from the first look-up to the clean-up: a CNAME may change in between. */
  readonly #located = new Map<string, Answer>();
  /** By token, what the provider was asked to add. A token with an empty list left nothing. */
  readonly #written = new Map<string, TxtRecord[]>();
  /** The domains whose values do not fit beside the order's others. */
  readonly #crowded = new Set<string>();

  constructor(
    readonly host: DnsHost,
    readonly context: Context,
  ) {
    this.#search = searchOf(host, context);
  }

  get note(): string | undefined {
    return this.host.provider.note;
  }

  async prepare(challenges: Challenge[]): Promise<void> {
    const room = roomOf(this.host.provider);
    if (room === 1 || challenges.length <= room) return;
    for (const answers of byName(await this.#locate(challenges), this.host.provider).values()) {
      for (const { challenge } of answers.slice(room - 1)) {
        if (answers.length > room) this.#crowded.add(challenge.domain);
      }
    }
  }

  pauseAfter(domain: string): number | undefined {
    const { provider } = this.host;
    return roomOf(provider) === 1 || this.#crowded.has(domain) ? restOf(provider) : undefined;
  }

  async claimsFor(challenges: Challenge[]): Promise<Claim[]> {
    return claimsOf(await this.#locate(challenges), this.host.provider);
  }

  async present(challenges: Challenge[]): Promise<void> {
    const answers = await this.#locate(challenges);
    try {
      await this.#publish(answers);
    } catch (error) {
      const { log, signal } = this.context;
      if (signal.aborted || answers.every(({ place }) => place.beyond === undefined)) throw error;
      // The wildcard CNAME may be a delegation after all, to the one zone that we can write to.
      log.debug(`following the wildcard CNAME after all: ${messageOf(error)}`);
      await this.#publishBeyond(answers).catch(() => {
        throw error;
      });
    }
  }

  async cleanUp(challenges: Challenge[]): Promise<void> {
    const { provider, turns } = this.host;
    const leftOver = challenges.filter(({ token }) => !this.#written.has(token));
    const records = challenges.flatMap(({ token }) => this.#written.get(token) ?? []);
    for (const { token } of challenges) this.#located.delete(token);
    await withinCleanUpTime(challenges.length, async (signal) => {
      const search = searchOf(this.host, { ...this.context, signal });
      const old = await answersFor(leftOver, search);
      const needsTurn = provider.removesWholeName ?? roomOf(provider) === 1;
      const endTurn = await turns(needsTurn ? claimsOf(old, provider) : [], signal);
      try {
        const plain = old.filter(({ place }) => place.beyond === undefined);
        records.push(...plain.map(recordOf));
        if (records.length > 0) await provider.remove(records, signal);
        await removeAtBothEnds(
          old.filter((answer) => !plain.includes(answer)),
          provider,
          search,
        );
      } finally {
        endTurn();
      }
    });
  }

  async #locate(challenges: Challenge[]): Promise<Answer[]> {
    for (const { token } of challenges) this.#written.set(token, this.#written.get(token) ?? []);
    const unknown = challenges.filter(({ token }) => !this.#located.has(token));
    for (const answer of await answersFor(unknown, this.#search)) {
      this.#located.set(answer.challenge.token, answer);
    }
    return challenges.flatMap(({ token }) => this.#located.get(token) ?? []);
  }

  async #publish(answers: Answer[]): Promise<void> {
    const { provider, dns } = this.host;
    const { log, signal } = this.context;
    const records = answers.map(recordOf);
    for (const record of records) {
      this.#written.set(record.token, [record]);
      log.debug(`adding a TXT record at ${record.name}`);
    }
    await provider.add(records, signal);
    const expected = answers.map((answer) => {
      const { name, zone, seenAt = name } = answer.place;
      return { name: seenAt, zone: seenAt === name ? zone : '', value: recordOf(answer).value };
    });
    await awaitPropagation(expected, { dns, provider, resolver: this.#search.resolver, log });
  }

  async #publishBeyond(answers: Answer[]): Promise<void> {
    const moved = await pastWildcards(answers, this.#search);
    // A zone that refused the records refuses their removal too.
    const first = answers.filter(({ place }) => place.beyond !== undefined).map(recordOf);
    await this.host.provider.remove(first, this.context.signal).catch(() => undefined);
    await this.#publish(moved);
  }
}
