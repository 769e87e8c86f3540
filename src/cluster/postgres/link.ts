import { EventEmitter } from 'node:events';
import { readSecret } from '../../secrets/secrets.js';
import { type Context, silentLogger } from '../../system/context.js';
import { CertkeepError, toCertkeepError } from '../../system/errors.js';
import { sleep } from '../../system/retry.js';
import { SECOND } from '../../system/time.js';
import { closedError, Connection } from './connection.js';
import { type Session, startSession } from './schema.js';
import { parseIdentities } from './sealing.js';

export interface StoreFiles {
  urlFile: string;
  keyFile: string;
}

/** Keeps the session from idling out at the server, and finds a dead server from this side. */
const HEARTBEAT = 15 * SECOND;
const RECONNECT_PAUSE = SECOND;
/** Queries wait this long for a restarting server. After that they fail at once. */
const RESTART_GRACE = 10 * SECOND;

interface LinkEvents {
  notice: [payload: string, senderPid: number];
  up: [];
  down: [];
}

/** The process's one connection: opened on first use, and replaced whenever it is lost. */
export class Link extends EventEmitter<LinkEvents> {
  problem: CertkeepError | undefined;
  private current: Session | undefined;
  private connection: Connection | undefined;
  private firstAttempt: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private graceEndsAt = 0;
  private reconnectedAt = -Infinity;
  private closed = false;

  constructor(
    private readonly files: StoreFiles,
    private readonly context: Context,
  ) {
    super();
    this.setMaxListeners(0);
  }

  async session(): Promise<Session> {
    if (!this.closed) await (this.firstAttempt ??= this.connect());
    while (!this.current && !this.closed && performance.now() < this.graceEndsAt) {
      await sleep(50, this.context.signal);
    }
    if (this.current) return this.current;
    throw this.problem ?? closedError();
  }

  /** For work that needs no lock, and that may be done twice. */
  async use<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const session = await this.session();
    try {
      return await work(session);
    } catch (error) {
      if (!session.connection.lost) throw error;
      return work(await this.session());
    }
  }

  query<Row extends object>(text: string, values?: unknown[]): Promise<Row[]> {
    return this.use(({ connection }) => connection.query<Row>(text, values));
  }

  /** Just after a restart of the server, a host that is missing from it is not known to be dead. */
  othersMayBeReconnecting(): boolean {
    return performance.now() - this.reconnectedAt < 3 * RECONNECT_PAUSE;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.current = undefined;
    clearTimeout(this.timer);
    await this.connection?.close();
  }

  private async connect(): Promise<void> {
    try {
      this.current = await this.open();
    } catch (error) {
      await this.connection?.close();
      this.fail(toCertkeepError(error));
      return;
    }
    if (this.problem) this.reconnectedAt = performance.now();
    this.problem = undefined;
    this.beatLater(this.current);
    this.emit('up');
  }

  /** Reads both files each time, so that a corrected password or key needs no restart. */
  private async open(): Promise<Session> {
    const { urlFile, keyFile } = this.files;
    // A warning about either file is not worth repeating every second of an outage.
    const context = this.problem ? { ...this.context, log: silentLogger } : this.context;
    const url = (await readSecret(urlFile, context)).trim();
    const identities = await parseIdentities(await readSecret(keyFile, context), keyFile);
    if (this.closed) throw closedError();
    const connection = this.connectionTo(url);
    this.connection = connection;
    await connection.open();
    const session = await startSession(connection, identities);
    if (connection.lost) throw connection.lost;
    return session;
  }

  private connectionTo(url: string): Connection {
    try {
      if (!/^postgres(ql)?:\/\/\S*$/.test(url)) throw new TypeError('not a PostgreSQL URL');
      const connection: Connection = new Connection(url, {
        onNotice: (payload, senderPid) => this.emit('notice', payload, senderPid),
        onLost: (error) => {
          if (this.current?.connection !== connection) return;
          this.current = undefined;
          this.graceEndsAt = performance.now() + RESTART_GRACE;
          this.fail(error);
        },
      });
      return connection;
    } catch {
      // The parser's own error may quote the password.
      throw new CertkeepError('store-url-invalid', `${this.files.urlFile} holds no usable URL`, {
        hint: 'Write one line, postgres://USER:PASSWORD@HOST/DATABASE, with special characters percent-encoded. Any TLS files that it names must be readable.',
      });
    }
  }

  private fail(error: CertkeepError): void {
    if (this.closed) return;
    const isNews = this.problem?.code !== error.code;
    this.problem = error;
    this.later(error.transient ? RECONNECT_PAUSE : 5 * RECONNECT_PAUSE, () => this.connect());
    if (isNews) this.emit('down');
  }

  private beatLater(session: Session): void {
    this.later(HEARTBEAT, async () => {
      await session.connection.query('SELECT').catch(() => undefined);
      if (this.current === session) this.beatLater(session);
    });
  }

  private later(delay: number, work: () => Promise<void>): void {
    clearTimeout(this.timer);
    if (!this.closed) this.timer = setTimeout(() => void work(), delay).unref();
  }
}
