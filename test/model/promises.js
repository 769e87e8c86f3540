// The five promises, judged from outside: by the files, the CAs' ledger and the services.
import { SERVERS } from './cas.js';
import { DAY, HOUR, MINUTE } from './clock.js';
import { SERVICES } from './services.js';
import { domainsOf, NAMES } from './world.js';

/** After these, certkeep cannot know all that has happened. */
const AMNESIA = ['restore', 'records', 'directory'];
/** After these, it may not have been able to record what it had just done or heard. */
const INTERRUPTIONS = ['kill', 'stop', 'disk', ...AMNESIA];

const namesOf = (leaf) => leaf.subjectAltName.replaceAll('DNS:', '').split(', ').sort().join();
const servicesOf = (name) => Object.keys(SERVICES).filter((one) => SERVICES[one].includes(name));

export class Promises {
  /** The first one that was broken. */
  broken;
  /** What was done to the host that may cost an order or a hook, and when. */
  #excuses = [];
  /** The leaf that was last seen live, by certificate. Damage makes it void. */
  #seen = {};
  /** Those whose directory holds a real pair, whatever its links show. */
  #real = new Set();
  #callsAllowed = { web: 0, mail: 0, app: 0 };
  #asked = {};
  #hold;
  #compromised = [];

  constructor(world) {
    this.world = world;
  }

  fail(why) {
    if (!this.broken) this.world.lines.push(`BROKEN: ${why}`);
    this.broken ??= why;
  }

  /** Without `name`, it concerns every certificate. */
  excuse(what, name) {
    this.#excuses.push({ what, name, at: this.world.clock.elapsed });
    for (const each of name ? [name] : NAMES) {
      if (![...INTERRUPTIONS, 'files', 'stale'].includes(what)) continue;
      for (const service of servicesOf(each)) this.#callsAllowed[service]++;
      if (['restore', 'directory', 'files'].includes(what)) delete this.#seen[each];
      if (['restore', 'directory'].includes(what)) this.#real.delete(each);
    }
  }

  #isExcused(kinds, name, since) {
    if (kinds.includes('disk') && this.world.isDiskFull) return true;
    if (kinds.includes('clock') && this.world.clock.skew !== 0) return true;
    return this.#excuses.some(
      (one) => kinds.includes(one.what) && (one.name ?? name) === name && one.at >= since,
    );
  }

  noteAsked(process, name) {
    this.#asked[name] = [...(this.#asked[name] ?? []), process];
    this.excuse('asked', name);
  }

  noteHold(until) {
    this.#hold = { until, at: this.world.clock.elapsed };
  }

  noteCompromised(serial) {
    const order = this.world.cas.orders.find(
      ({ leaf }) => leaf?.serialNumber.toLowerCase() === serial,
    );
    this.#compromised.push({ order, at: this.world.clock.elapsed });
  }

  /** Only a host that has lost its record may ask a CA to revoke what another has issued. */
  checkRevocationElsewhere({ name, placedAt }) {
    if (!this.#isExcused(['files', ...AMNESIA], name, placedAt))
      this.fail('it revoked at the wrong CA');
  }

  /** 1. There is always a pair to serve, and a real one is never lost. */
  checkPairs() {
    for (const name of NAMES) {
      const [leaf, before] = [this.world.liveOf(name), this.#seen[name]];
      if (!leaf && before) this.fail(`1: ${name} has no pair`);
      if (!leaf || leaf === before) continue;
      this.#seen[name] = leaf;
      for (const service of servicesOf(name)) this.#callsAllowed[service]++;
      const order = this.world.cas.orderOf(leaf);
      if (order) {
        order.wasLive = true;
        this.#real.add(name);
      } else if (this.#real.has(name) && !this.#asked[name] && !this.#hasExpired(name)) {
        this.fail(`1: a placeholder has replaced the real pair of ${name}`);
      }
    }
  }

  #hasExpired(name) {
    const { cas, clock } = this.world;
    const last = cas.orders.findLast((order) => order.name === name && order.wasLive);
    return Date.parse(last.leaf.validTo) <= clock.hostTime;
  }

  checkStarted(process) {
    for (const name of Object.keys(this.world.configs[process.versions[0]])) {
      const mayLack = this.#isExcused(['files', ...INTERRUPTIONS], name, process.startedAt);
      if (!mayLack && !this.world.liveOf(name))
        this.fail(`1: it is ready, and ${name} has no pair`);
    }
  }

  /** 2. A service that has the certificate is left alone: one call for each pair or mishap. */
  checkCall(service) {
    if (this.world.isDiskFull) return;
    if (--this.#callsAllowed[service] < 0) this.fail(`2: ${service} was called for nothing`);
  }

  /** The services of `name` that do not have its live pair. */
  staleServices(name) {
    const leaf = this.world.liveOf(name);
    return servicesOf(name).filter((service) => this.world.services.held[service][name] !== leaf);
  }

  /** 2. The job ends when the service has the certificate. 5. Trouble holds up no stranger. */
  checkResult(process, { name, error, status }) {
    const { world } = this;
    if (error && !process.context.signal.aborted) {
      process.context.log.error(error.message, { cert: name, code: error.code, hint: error.hint });
    }
    const isTroubled = this.#isExcused(['trouble', ...INTERRUPTIONS], name, 0);
    if (!isTroubled && world.clock.elapsed - process.startedAt > 4 * MINUTE) {
      this.fail(`5: ${name} was held up, though nothing of its own is wrong`);
    }
    const isLive = world.liveOf(name)?.serialNumber.toLowerCase() === status.serial;
    if (error || status.hooksPending || status.state !== 'valid' || !isLive) return;
    if (this.#isExcused(['files', ...AMNESIA], name, process.startedAt)) return;
    if (this.#isExcused(['stale'], name, 0)) return;
    const [stale] = this.staleServices(name);
    if (stale) this.fail(`2: the job of ${name} has ended well, and ${stale} lacks its pair`);
  }

  /** 5. An error names the cause and the next step, and never a secret. */
  checkLine(level, message, { code, hint }) {
    if (/PRIVATE KEY/.test(message + hint)) this.fail('5: a key is in the log');
    if (code === 'unexpected') this.fail(`5: an unexpected error: ${message}`);
    if (level === 'error' && !hint && code !== 'bad-config') this.fail(`5: ${code} has no hint`);
  }

  /** Whether the live pair of `name` is as good as it gets for these names, by the host's clock. */
  isFresh(name, names) {
    const { cas, clock } = this.world;
    const order = cas.orderOf(this.world.liveOf(name));
    if (!order || order.isRevoked || order.names !== names) return false;
    if (this.#compromised.some((one) => one.order === order)) return false;
    const share = cas.lifetime > 10 * DAY ? 2 / 3 : 1 / 2;
    return clock.hostTime < order.signedAt - HOUR + cas.lifetime * share;
  }

  /** Called as an order is about to be placed. */
  checkOrder(process, order) {
    this.checkPairs();
    const { cas, clock } = this.world;
    const { name } = order;
    order.version = process.versions.at(-1);
    order.placedAt = clock.elapsed;
    order.by = process;
    this.#checkReason(process, order);

    // 4. The CA's limits are safe, and no signed certificate is wasted.
    const hold = order.server === SERVERS.first && !order.isRenewal ? this.#hold : undefined;
    const isHeld = hold && clock.trueTime < hold.until && clock.elapsed > hold.at + 100;
    const tookNote = !this.#isExcused([...INTERRUPTIONS, 'clock'], name, hold?.at);
    const mayBeExempt = cas.orderOf(this.world.liveOf(name))?.names === order.names;
    if (isHeld && tookNote && !mayBeExempt) this.fail(`4: ${name} was ordered inside a hold`);
    const last = cas.orders.findLast((old) => old.name === name);
    const isSame = last?.names === order.names && last.server === order.server;
    const isUnused = isSame && last.leaf && !last.wasLive && !last.isRevoked;
    const isSound = isUnused && Date.parse(last.leaf.validTo) > clock.hostTime;
    // A key that the CA has revoked a certificate for may have leaked.
    const isSuspect =
      isSound && cas.orders.some((old) => old.isRevoked && old.key.equals(last.key));
    const reasons = [...AMNESIA, 'asked', 'clock', 'edit'];
    // So may that of an unfinished order, which a later call for a new key therefore drops.
    const isLater = (asker) =>
      asker !== last.by && (asker.isAlive || asker.endedAt >= last.placedAt);
    const wantsNewKey =
      isSound && this.#asked[name]?.some((one) => one.name !== 'force' && isLater(one));
    if (isSound && !isSuspect && !wantsNewKey && !this.#isExcused(reasons, name, last.placedAt)) {
      this.fail(`4: the signed certificate ${last.leaf.serialNumber} is wasted`);
    }
    const leak = this.#compromised.find((one) => one.order.key.equals(order.key));
    if (leak && !this.#isExcused(AMNESIA, name, leak.at - MINUTE)) {
      this.fail(`4: a compromised key is ordered for ${name}`);
    }
  }

  /** 3. The config is the truth: an order needs a reason, and undoes no newer config. */
  #checkReason(process, order) {
    const { cas, clock, configs } = this.world;
    const { name, names } = order;
    const live = cas.orderOf(this.world.liveOf(name));
    if (!live) return;
    const asked = this.#asked[name] ?? [];
    const isAskedFor =
      asked.includes(process) || this.#isExcused(['asked'], name, live.placedAt - HOUR);
    const isRecent = this.#isExcused(['files', 'clock', ...AMNESIA], name, clock.elapsed - MINUTE);
    if (isAskedFor || isRecent || this.#isExcused([...AMNESIA, 'clock'], name, live.placedAt))
      return;
    const options = configs.at(-1)[name];
    const lacksFallback =
      live.server !== SERVERS.first && configs.some((one) => !one[name]?.fallback);
    if (this.isFresh(name, names) && !lacksFallback)
      this.fail(`3: ${name} was ordered for nothing`);
    const wanted = options && domainsOf(name, options).sort().join();
    const undoes = live.version > order.version && live.names === wanted && !options.subset;
    if (undoes && this.isFresh(name, wanted) && names !== wanted) {
      this.fail(`3: an older config has undone the names of ${name}`);
    }
  }

  /** What is still wrong for the services, if anything is. */
  whatIsLacking() {
    const { cas, clock, config, services } = this.world;
    for (const [name, options] of Object.entries(config)) {
      const leaf = this.world.liveOf(name);
      const order = cas.orderOf(leaf);
      if (!order || order.isRevoked) return `${name} has no good certificate`;
      if (Date.parse(leaf.validTo) <= clock.trueTime) return `${name} has expired`;
      if (namesOf(leaf) !== domainsOf(name, options).sort().join())
        return `${name} has other names`;
      const [stale] = this.staleServices(name);
      if (stale) return `${stale} lacks the pair of ${name}`;
      for (const { order: leaked, at } of this.#compromised) {
        if (leaked.name !== name || this.#isExcused(AMNESIA, name, at - MINUTE)) continue;
        if (leaked.key.equals(order.key)) return `${name} serves a compromised key`;
        const isOver = leaked.isRevoked || Date.parse(leaked.leaf.validTo) <= clock.trueTime;
        if (!isOver && !this.#isExcused(['clock'], name, at)) return `${name} has one to revoke`;
      }
      const isUp = [...cas.answers].some((answer) => answer.endsWith(`${name}_test`));
      if (isUp && !this.#isExcused(AMNESIA, name, 0)) return `an answer for ${name} is still up`;
    }
    const mayForget = NAMES.some((name) => this.#isExcused(AMNESIA, name, 0));
    return services.isOpen && !mayForget ? 'postOrder has not run' : undefined;
  }
}
