import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import type { DnsSettings } from '../config/settings.js';
import { respond, type ServedRecord } from '../dns/authority.js';
import { canonical, isWithin } from '../dns/names.js';
import type { Resolver } from '../dns/query.js';
import { frame, onFrames } from '../dns/wire.js';
import { cnamesFrom, findDelegation } from '../dns/zones.js';
import type { Context } from '../system/context.js';
import { messageOf } from '../system/errors.js';
import { SECOND } from '../system/time.js';
import { dnsRecordOf, forEachName, type Method } from './method.js';
import { awaitPropagation } from './propagation.js';
import { serveTcp, type Serve, type SharedListener, type Stop } from './shared-listener.js';

type Respond = (bytes: Buffer, transport: 'udp' | 'tcp') => Buffer | undefined;

const LOOKUP_TIMEOUT_MS = 3 * SECOND;
const MAX_UNREAD_BYTES = 256 * 1024;
const UNSEEN =
  'Check that the name is delegated to this host, and that port 53 leads to `listenDNS` by UDP and TCP.';

async function serveUdp({ address, family, port }: AddressInfo, answer: Respond): Promise<Stop> {
  const socket = createSocket(family === 'IPv6' ? 'udp6' : 'udp4');
  socket.on('message', (bytes, peer) => {
    // Node throws when asked to send to port 0.
    const reply = peer.port > 0 && answer(bytes, 'udp');
    if (reply) socket.send(reply, peer.port, peer.address, () => undefined);
  });
  const stop = async (): Promise<void> => void (await once(socket.close(), 'close'));
  try {
    await once(socket.bind(port, address), 'listening');
  } catch (error) {
    await stop();
    throw error;
  }
  socket.on('error', () => undefined);
  return stop;
}

function answerConnection(socket: Socket, answer: Respond): void {
  onFrames(socket, (bytes) => {
    const reply = answer(bytes, 'tcp');
    if (reply && socket.writableLength < MAX_UNREAD_BYTES) socket.write(frame(reply));
    else socket.destroy();
  });
}

const serve: Serve<ServedRecord[]> = async (address, answers) => {
  const answer: Respond = (bytes, transport) =>
    respond([...answers.values()].flat(), bytes, transport);
  const server = createServer((socket) => {
    answerConnection(socket, answer);
  });
  const stopTcp = await serveTcp(server, address);
  try {
    // TCP has settled what a host name or a missing host stands for.
    const stopUdp = await serveUdp(server.address() as AddressInfo, answer);
    return async () => void (await Promise.all([stopTcp(), stopUdp()]));
  } catch (error) {
    await stopTcp();
    throw error;
  }
};

/** Without `dnsZone`, each name is taken to be delegated by itself. */
function served(name: string, value: string, dns: DnsSettings): ServedRecord {
  const zone = canonical(dns.zone ?? name);
  return { name, value, zone: isWithin(name, zone) ? zone : name, nameServers: [] };
}

/**
 * Adds to each answer the names that CNAMEs lead to, and the name servers that the parent zone has
 * for us. Each name is served before it is looked up, because the resolver will come and ask us.
 */
async function learnDelegation(
  name: string,
  answers: { value: string; records: ServedRecord[] }[],
  dns: DnsSettings,
  resolver: Resolver,
): Promise<void> {
  try {
    for await (const target of cnamesFrom(name, resolver)) {
      for (const { records, value } of answers) records.push(served(target, value, dns));
    }
  } finally {
    const ends = answers.flatMap(({ records }) => records.at(-1) ?? []);
    const nameServers = await findDelegation(ends[0]?.zone ?? name, resolver);
    for (const record of ends) record.nameServers = nameServers;
  }
}

/** DNS-01 for names that are delegated to this host. */
export function responderMethod(
  listener: SharedListener<ServedRecord[]>,
  dns: DnsSettings,
  { signal, log }: Context,
): Method {
  const resolver = { resolvers: dns.resolvers, signal, timeoutMs: LOOKUP_TIMEOUT_MS };
  // We are the name server, so only servers that were named are worth asking.
  const propagationCheck = dns.propagationCheck && dns.propagationServers.length > 0;
  return {
    async present(challenges) {
      const answers = challenges.map((challenge) => {
        const { name, value } = dnsRecordOf(challenge);
        const { token } = challenge;
        const records = listener.answers.get(token) ?? [served(name, value, dns)];
        return { token, name, value, records, isNew: !listener.answers.has(token) };
      });
      await listener.add(
        answers.map(({ token, records }) => [token, records]),
        serve,
        signal,
      );
      await forEachName(
        answers.filter(({ isNew }) => isNew),
        (name, atName) =>
          learnDelegation(name, atName, dns, resolver).catch((error: unknown) => {
            signal.throwIfAborted();
            log.debug(`could not see how ${name} is delegated: ${messageOf(error)}`);
          }),
      );
      const ends = answers.flatMap(({ records }) => records.at(-1) ?? []);
      await awaitPropagation(ends, {
        dns: { ...dns, propagationCheck },
        resolver,
        log,
        hint: UNSEEN,
      });
    },
    cleanUp: (challenges) => listener.remove(challenges.map(({ token }) => token)),
  };
}
