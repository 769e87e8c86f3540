import { hostname } from 'node:os';
import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { trustedRoots } from '../../system/agents.js';
import { CertkeepError, errnoOf, messageOf, printable } from '../../system/errors.js';
import { createLimiter } from '../../system/retry.js';
import { SECOND } from '../../system/time.js';

const CONNECT_TIMEOUT = 10 * SECOND;
const QUERY_TIMEOUT = 15 * SECOND;

export interface ConnectionEvents {
  onNotice(payload: string, senderPid: number): void;
  onLost(error: CertkeepError): void;
}

export function closedError(): CertkeepError {
  return new CertkeepError('store-unreachable', 'the shared store was closed');
}

/**
 * pg takes these modes for `verify-full`, but says so in a warning of many lines, and means to
 * stop checking the certificate in its next version.
 */
function withStrictTls(url: string): string {
  if (/[?&]uselibpqcompat=true(&|$)/.test(url)) return url;
  return url.replace(/(?<=[?&]sslmode=)(prefer|require|verify-ca)(?=&|$)/, 'verify-full');
}

/** pg lets the URL's TLS settings replace any that are passed beside it, so they are added to. */
function trustSystemRoots(tls: boolean | ConnectionOptions): void {
  if (typeof tls === 'object') tls.ca ??= trustedRoots();
}

/** One PostgreSQL session. Its advisory locks end with it, so it is never reopened. */
export class Connection {
  lost: CertkeepError | undefined;
  private readonly inTurn = createLimiter(1);
  private readonly client: pg.Client;

  constructor(
    url: string,
    private readonly events: ConnectionEvents,
  ) {
    this.client = new pg.Client({
      connectionString: withStrictTls(url),
      application_name: `certkeep ${hostname()}`,
      connectionTimeoutMillis: CONNECT_TIMEOUT,
      query_timeout: QUERY_TIMEOUT,
    });
    trustSystemRoots(this.client.ssl);
    this.client.on('error', (error) => this.lose(error));
    this.client.on('notification', ({ payload, processId }) => {
      events.onNotice(payload ?? '', processId);
    });
  }

  async open(): Promise<void> {
    try {
      await this.client.connect();
    } catch (error) {
      throw this.lose(error);
    }
  }

  query<Row extends object>(text: string, values: unknown[] = []): Promise<Row[]> {
    return this.inTurn(async () => {
      if (this.lost) throw this.lost;
      try {
        return (await this.client.query<Row>(text, values)).rows;
      } catch (error) {
        // A table or its primary key is gone, as in the middle of a restore.
        if (/^42P(01|10)$/.test(errnoOf(error) ?? '')) throw this.outdate();
        throw endsSession(error) ? this.lose(error) : this.explain(error);
      }
    });
  }

  async close(): Promise<void> {
    this.lost ??= closedError();
    // A server that has gone silent never answers the goodbye.
    const timer = setTimeout(() => this.client.connection.stream.destroy(), SECOND);
    await this.client.end().catch(() => undefined);
    clearTimeout(timer);
  }

  /** Ends a session whose view of the store no longer holds. The next one looks again. */
  outdate(why = 'has been emptied, restored or given a new key'): CertkeepError {
    const message = `the shared store ${why}; connecting again`;
    return this.lose(new CertkeepError('store-unreachable', message, { transient: true }));
  }

  private lose(error: unknown): CertkeepError {
    if (this.lost) return this.lost;
    this.lost = error instanceof CertkeepError ? error : this.explain(error);
    this.client.connection.stream.destroy();
    this.events.onLost(this.lost);
    return this.lost;
  }

  private explain(error: unknown): CertkeepError {
    const where = printable(`${this.client.host}:${String(this.client.port)}`);
    const why = printable(messageOf(error) || (errnoOf(error) ?? 'no answer'));
    if (error instanceof pg.DatabaseError && !/^(08|53300|57)/.test(error.code ?? '')) {
      return new CertkeepError('store-refused', `the shared store at ${where} refused: ${why}`, {
        hint: 'Check the URL in store.urlFile, and that its role may create and write tables there.',
      });
    }
    return new CertkeepError(
      'store-unreachable',
      `cannot reach the shared store at ${where}: ${why}`,
      {
        hint: 'Check PostgreSQL and the URL in store.urlFile. Installed certificates stay in use.',
        transient: true,
      },
    );
  }
}

/** SQLSTATE classes 08 and 57P end the session; 25006 is a standby, left behind by a failover. */
function endsSession(error: unknown): boolean {
  return !(error instanceof pg.DatabaseError) || /^(08|57P|25006)/.test(error.code ?? '');
}
