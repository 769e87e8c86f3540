// Two CAs that sign real certificates, and keep a ledger of what they were asked.
import { DAY, HOUR, SECOND } from './clock.js';
import { keyNumber, leafOf } from './keys.js';
import { loadProgram } from './program.js';

export const SERVERS = { first: 'https://first.test/dir', second: 'https://second.test/dir' };

const LIMIT = 'too many new orders (300) from this account in the last 3h0m0s';
const REQUEST_MS = 40;

const { buildCertificate, childrenOf, readElement } = loadProgram();
const keyPem = keyNumber(0).export({ type: 'pkcs8', format: 'pem' });
const certificatePem = buildCertificate({
  commonName: 'model CA',
  use: { pathLength: 0 },
  notBefore: Date.UTC(2020, 0),
  notAfter: Date.UTC(2049, 0),
  signer: { keyPem },
});

function keyOfCsr(pem) {
  const der = Buffer.from(pem.replace(/-----[A-Z ]+-----/g, ''), 'base64');
  return childrenOf(childrenOf(readElement(der))[0])[2].bytes;
}

export class Cas {
  /** Oldest first. Those that were signed have a `leaf`. */
  orders = [];
  /** The tokens that are up. */
  answers = new Set();
  deadNames = new Set();
  /** Of the first CA: `up`, `down`, `slow`, or `forgetful`, which loses its last reply. */
  mode = 'up';
  limitedUntil = 0;

  constructor(world, lifetime) {
    Object.assign(this, { world, lifetime });
  }

  orderOf(leaf) {
    return this.orders.find((order) => order.leaf?.serialNumber === leaf?.serialNumber && leaf);
  }

  seamsFor(process) {
    const issuerFor = async ({ server }) => this.#issuer(process, server);
    const isRevoked = async (pem, context) => {
      const order = this.orderOf(leafOf(pem));
      await this.#request(process, order.server, context);
      return order.isRevoked === true;
    };
    const solver = {
      typeFor: () => 'http-01',
      present: async (all) => all.forEach((one) => (process.effect(), this.answers.add(one.token))),
      cleanUp: async (all) =>
        all.forEach((one) => (process.effect(), this.answers.delete(one.token))),
    };
    return {
      openIssuers: () => ({ issuerFor, close() {} }),
      openCrlChecker: () => ({ isRevoked }),
      openSolvers: () => ({ solverFor: async () => solver, close() {} }),
    };
  }

  #refusal(process, server, { status, type, detail, wait }) {
    const body = Buffer.from(
      JSON.stringify({ type: `urn:ietf:params:acme:error:${type}`, detail }),
    );
    const headers = wait ? { 'retry-after': String(Math.ceil(wait / SECOND)) } : {};
    const now = this.world.clock.hostTime;
    return process.program.refusalOf(server, 'newOrder', { status, headers, body }, now);
  }

  async #request(process, server, { signal }) {
    const mode = server === SERVERS.first ? this.mode : 'up';
    await process.sleep(mode === 'slow' ? 15 * SECOND : REQUEST_MS, signal);
    process.effect();
    if (mode !== 'down') return;
    throw this.#refusal(process, server, { status: 503, type: 'serverInternal', detail: 'down' });
  }

  #issuer(process, server) {
    const { clock } = this.world;
    return {
      order: (request, context) => this.#order(process, server, request, context),
      renewalWindow: async (pem, context) => {
        await this.#request(process, server, context);
        const { isRevoked, signedAt, server: issuer } = this.orderOf(leafOf(pem));
        if (issuer !== server) return 'unknown';
        const due = signedAt + this.lifetime * (this.lifetime > 10 * DAY ? 2 / 3 : 1 / 2);
        const start = isRevoked ? signedAt - HOUR : due;
        return { start, end: start + HOUR, nextCheckAt: clock.hostTime + 6 * HOUR };
      },
      revoke: async (pair, reason, context) => {
        await this.#request(process, server, context);
        const order = this.orderOf(leafOf(pair.fullchainPem));
        if (order.server !== server) {
          this.world.promises.checkRevocationElsewhere(order);
          throw this.#refusal(process, server, {
            status: 404,
            type: 'malformed',
            detail: 'not mine',
          });
        }
        order.isRevoked = true;
        this.world.log(process, 'model', `${server} has revoked ${order.leaf.serialNumber}`);
        return reason;
      },
      syncContact: async () => {},
    };
  }

  async #place(process, order, context) {
    const { clock, promises } = this.world;
    promises.checkOrder(process, order);
    await this.#request(process, order.server, context);
    const wait = order.server === SERVERS.first ? this.limitedUntil - clock.trueTime : 0;
    if (wait > 0 && !order.isRenewal) {
      promises.noteHold(this.limitedUntil);
      const problem = { status: 429, type: 'rateLimited', detail: LIMIT, wait };
      throw this.#refusal(process, order.server, problem);
    }
    order.url = `${order.server}/${this.orders.push(order)}`;
    return order;
  }

  async #order(process, server, request, context) {
    const { domains, resumeUrl, solver, saveProgress } = request;
    const key = keyOfCsr(request.csrPem);
    const names = domains.toSorted().join();
    const name = domains[0].split('.').at(-2);
    let order = this.orders.find(({ url }) => url === resumeUrl);
    if (order) await this.#request(process, server, context);
    const hasExpired = order?.signedAt + this.lifetime - HOUR <= this.world.clock.hostTime;
    if (!order || order.isInvalid || hasExpired || !order.key.equals(key)) {
      const isRenewal = this.orders.some(
        (old) => old.leaf && old.names === names && old.server === server,
      );
      order = await this.#place(process, { name, server, names, key, isRenewal }, context);
      await request.onPlaced();
    }
    const { url } = order;
    if (!order.leaf) {
      const challenges = domains.map((domain) => {
        const token = `${this.orders.indexOf(order)}-${domain.replaceAll('.', '_')}`;
        return { type: 'http-01', domain, token, keyAuthorization: `${token}.key` };
      });
      await saveProgress({ url, challenges });
      try {
        await solver.present(challenges);
        await this.#request(process, server, context);
        const dead = domains.filter((domain) => this.deadNames.has(domain));
        order.isInvalid = dead.length > 0;
        const advice = ['validation-failed', 'Check its DNS.'];
        if (order.isInvalid) throw new process.program.ValidationError(dead, advice, 'dead name');
      } finally {
        await solver.cleanUp(challenges);
        await saveProgress({ url: order.isInvalid ? undefined : url, challenges: [] }).catch(
          () => {},
        );
      }
      await this.#request(process, server, context);
      this.#sign(process, order, domains);
    }
    await this.#request(process, server, context);
    if (server === SERVERS.first && this.mode === 'forgetful') {
      throw new process.program.CertkeepError('network', 'the reply was lost', { hint: 'Wait.' });
    }
    return order.chain;
  }

  #sign(process, order, domains) {
    const signedAt = this.world.clock.trueTime;
    const notBefore = signedAt - HOUR;
    const pem = buildCertificate({
      ...{ commonName: domains[0], use: { domains }, publicKeyInfo: order.key },
      ...{ notBefore, notAfter: notBefore + this.lifetime, signer: { keyPem, certificatePem } },
    });
    Object.assign(order, { signedAt, leaf: leafOf(pem), chain: pem + certificatePem });
    this.world.log(process, 'model', `signed ${order.leaf.serialNumber} for ${order.names}`);
  }
}
