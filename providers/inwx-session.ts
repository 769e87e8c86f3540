import { Secret, TOTP } from 'otpauth';
import * as v from 'valibot';
import { CertkeepError } from '../src/system/errors.js';
import { createLimiter, sleep } from '../src/system/retry.js';
import { SECOND } from '../src/system/time.js';
import { below, openJsonApi, parseJson, refused, statusFailure, unreadableReply } from './api.js';
import type { JsonApi } from './api.js';
import type { Gate } from './kit/gate.js';
import type { ProviderContext } from './provider.js';
import type { Variables } from './variables.js';

const Reply = v.object({
  code: v.number(),
  msg: v.nullish(v.string()),
  reason: v.nullish(v.string()),
  resData: v.optional(v.unknown()),
});
export type Reply = v.InferOutput<typeof Reply>;

const WithSecondFactor = v.object({ tfa: v.pipe(v.string(), v.notValues(['0', ''])) });

/** INWX borrows EPP's result codes (RFC 5730 section 3). */
const FIRST_ERROR = 2000;
const NOT_LOGGED_IN = [2002, 2200];
const FIRST_SERVER_FAULT = 2400;

const TOTP_PERIOD_MS = 30 * SECOND;

/** A record's id may be a number that a double cannot hold. */
function withIdsAsText(body: Buffer): Buffer {
  return Buffer.from(body.toString().replace(/("id"\s*:\s*)(\d+)/g, '$1"$2"'));
}

export function succeeded(reply: Reply): boolean {
  return reply.code < FIRST_ERROR;
}

export function inwxEndpoint(variables: Variables): URL {
  const host = variables.flag('INWX_SANDBOX') ? 'api.ote.domrobot.com' : 'api.domrobot.com';
  return below(variables.get('INWX_BASE_URL') ?? `https://${host}`, 'jsonrpc/');
}

/** One login, made when first needed and shared by every call, since a TOTP code works once. */
export class InwxSession {
  readonly #api: JsonApi;
  readonly #inTurn = createLimiter(1);
  #cookie = '';
  #loggedIn = false;

  constructor(
    private readonly variables: Variables,
    private readonly gate: Gate,
    private readonly log: ProviderContext['log'],
  ) {
    this.#api = openJsonApi(variables.number('INWX_HTTP_TIMEOUT'));
  }

  call(method: string, params: object, signal: AbortSignal): Promise<Reply> {
    return this.#inTurn(async () => {
      if (this.#loggedIn) {
        const reply = await this.#send(method, params, signal);
        // A daemon's session expires between renewals.
        if (!NOT_LOGGED_IN.includes(reply.code)) return reply;
        this.#loggedIn = false;
      }
      await this.#logIn(signal);
      return this.#send(method, params, signal);
    });
  }

  describe({ code, msg, reason }: Reply): string {
    return `${this.variables.quote([msg, reason].filter(Boolean).join(': '))} (${String(code)})`;
  }

  async close(): Promise<void> {
    try {
      if (this.#loggedIn) await this.#post('account.logout', {}, AbortSignal.timeout(5 * SECOND));
    } finally {
      this.#loggedIn = false;
      await this.#api.close();
    }
  }

  async #logIn(signal: AbortSignal): Promise<void> {
    let unlock = await this.#tryLogIn(signal);
    if (!succeeded(unlock)) {
      this.log.warn('INWX refused the two-factor code, which may be spent; waiting for the next');
      await sleep(TOTP_PERIOD_MS - (Date.now() % TOTP_PERIOD_MS) + 100, signal);
      unlock = await this.#tryLogIn(signal);
    }
    if (!succeeded(unlock)) {
      const hint = `Check ${this.variables.where('INWX_SHARED_SECRET')}, and this host's clock.`;
      this.#refuse(`INWX refused the two-factor code: ${this.describe(unlock)}`, hint);
    }
    this.#loggedIn = true;
  }

  /** Throws if the password is refused; otherwise gives the reply to the last step. */
  async #tryLogIn(signal: AbortSignal): Promise<Reply> {
    const { variables } = this;
    const [user, pass] = [variables.need('INWX_USERNAME'), variables.need('INWX_PASSWORD')];
    this.#cookie = '';
    const login = await this.#send('account.login', { user, pass, lang: 'en' }, signal);
    if (!succeeded(login)) {
      const hint = `Check INWX_USERNAME and ${variables.where('INWX_PASSWORD')}.`;
      this.#refuse(`INWX refused the login: ${this.describe(login)}`, hint);
    }
    if (!v.is(WithSecondFactor, login.resData)) return login;
    const base32 = variables.get('INWX_SHARED_SECRET');
    if (base32 === undefined) {
      const hint = `Set ${variables.where('INWX_SHARED_SECRET')}.`;
      this.#refuse('INWX asks for a two-factor code', hint);
    }
    const totp = new TOTP({ secret: Secret.fromBase32(base32.replaceAll(' ', '')) });
    return this.#send('account.unlock', { tan: totp.generate({ timestamp: Date.now() }) }, signal);
  }

  #refuse(message: string, hint: string): never {
    return this.gate.refuse(refused(message, hint));
  }

  #send(method: string, params: object, signal: AbortSignal): Promise<Reply> {
    return this.gate.send(() => this.#post(method, params, signal), signal);
  }

  async #post(method: string, params: object, signal: AbortSignal): Promise<Reply> {
    const url = inwxEndpoint(this.variables);
    const sent: Record<string, string> = this.#cookie ? { cookie: this.#cookie } : {};
    const { status, headers, body } = await this.#api.post(url, { method, params }, sent, signal);
    if (status !== 200) {
      const words = this.variables.quote(body.toString(), this.#cookie);
      throw statusFailure('INWX', status, words, headers['retry-after']);
    }
    const parsed = v.safeParse(Reply, parseJson(withIdsAsText(body)));
    if (!parsed.success) throw unreadableReply('INWX');
    const cookies = headers['set-cookie']?.map((cookie) => cookie.split(';', 1)[0]);
    if (cookies && method === 'account.login') this.#cookie = cookies.join('; ');
    if (parsed.output.code < FIRST_SERVER_FAULT) return parsed.output;
    throw new CertkeepError('provider-failed', `INWX failed: ${this.describe(parsed.output)}`, {
      hint: 'Try again later.',
      transient: true,
    });
  }
}
