import { EventEmitter } from 'node:events';
import { readSecret } from '../../secrets/secrets.js';
import { type Context, silentLogger } from '../../system/context.js';
import { CertkeepError, toCertkeepError } from '../../system/errors.js';
import { sleep } from '../../system/retry.js';
import { SECOND } from '../../system/time.js';
import { NOW, StoreClock } from './clock.js';
import { closedError, Connection } from './connection.js';
import { IDENTITY, type Memory, recognise, type Session } from './identity.js';
import { PLACE, startSession } from './schema.js';
import { parseIdentities } from './sealing.js';

export interface StoreFiles {
  urlFile: string;
  keyFile: string;
}

export interface LinkOptions {
  /** Where this host remembers its store. */
  memory?: Memory;
  /**
   * By default only a host that has never used a store makes one in an empty database. With
   * `accept` any does, and it also takes another store for its own.
   */
  creation?: 'never' | 'accept';
  /** More identities to open the store with. */
  otherKeyFile?: string | undefined;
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
  /** The session has been found sound, and the clock read. */
  beat: [];
}

/** The process's one connection: opened on first use, and replaced whenever it is lost. */
export class Link extends EventEmitter<LinkEvents> {
  error: CertkeepError | undefined;
  readonly clock = new StoreClock();
  /** What both files said when the connection was opened. */
  private openedWith: string | undefined;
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
    private readonly options: LinkOptions = {},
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
    throw this.error ?? closedError();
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

  /** Connects again if either file has changed. One that cannot be read changes nothing. */
  async reread(): Promise<void> {
    const { current } = this;
    const files = await this.readFiles();
    if (JSON.stringify(files) === this.openedWith) return;
    current?.connection.outdate('has a new URL or key in its files');
  }

  async close(): Promise<void> {
    if (!this.closed) this.context.clock.follow?.(this.clock, false);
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
    if (this.error) this.reconnectedAt = performance.now();
    this.error = undefined;
    if (!this.closed) this.context.clock.follow?.(this.clock, true);
    this.beatLater(this.current);
    this.emit('up');
  }

  private async readFiles() {
    const { urlFile, keyFile } = this.files;
    const { otherKeyFile } = this.options;
    // A warning about either file is not worth repeating every second of an outage.
    const context = this.error ? { ...this.context, log: silentLogger } : this.context;
    const readKey = async (file: string) => parseIdentities(await readSecret(file, context), file);
    const url = (await readSecret(urlFile, context)).trim();
    const own = await readKey(keyFile);
    const others = otherKeyFile === undefined ? [] : (await readKey(otherKeyFile)).secrets;
    return { url, identities: { ...own, secrets: [...own.secrets, ...others] } };
  }

  /** Reads both files each time, so that a corrected password or key needs no restart. */
  private async open(): Promise<Session> {
    const { clock } = this;
    const { memory, creation } = this.options;
    const files = await this.readFiles();
    if (this.closed) throw closedError();
    const connection = this.connectionTo(files.url);
    this.connection = connection;
    this.openedWith = JSON.stringify(files);
    await connection.open();
    const accept = creation === 'accept';
    const mayCreate = async (isPartial: boolean): Promise<boolean> =>
      accept || (!creation && !isPartial && !(await memory?.hasUsedStore()));
    const opened = await startSession(connection, { ...files, clock, mayCreate });
    const session = await recognise(opened, { memory, accept, now: clock.now() });
    if (connection.lost) throw connection.lost;
    return session;
  }

  private connectionTo(url: string): Connection {
    try {
      if (!/^postgres(ql)?:\/\/\S*$/.test(url)) throw new TypeError('not a PostgreSQL URL');
      const connection: Connection = new Connection(url, {
        onNotice: (payload, senderPid) => {
          const { current } = this;
          if (current && payload === IDENTITY.join('/')) void this.beat(current);
          this.emit('notice', payload, senderPid);
        },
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
    const isNews = this.error?.code !== error.code;
    this.error = error;
    this.later(error.transient ? RECONNECT_PAUSE : 5 * RECONNECT_PAUSE, () => this.connect());
    if (isNews) this.emit('down');
  }

  private async beat({ connection, place }: Session): Promise<void> {
    const read = () =>
      connection.query<{ now: number; place: string | null }>(`SELECT ${NOW}, ${PLACE} AS place`);
    const row = await this.clock.setBy(read).catch(() => undefined);
    if (row?.place === place) this.emit('beat');
    else if (row) connection.outdate();
  }

  private beatLater(session: Session): void {
    this.later(HEARTBEAT, async () => {
      await this.beat(session);
      if (this.current === session) this.beatLater(session);
    });
  }

  private later(delay: number, work: () => Promise<void>): void {
    clearTimeout(this.timer);
    if (!this.closed) this.timer = setTimeout(() => void work(), delay).unref();
  }
}
