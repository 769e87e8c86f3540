import Fastify from 'fastify';
import type { Context } from '../system/context.js';
import type { Method } from './method.js';
import { serveTcp, type Serve, type SharedListener } from './shared-listener.js';

const MAX_TOKEN_LENGTH = 1024;

const serve: Serve<string> = async (address, answers) => {
  const app = Fastify({ bodyLimit: 1024, routerOptions: { maxParamLength: MAX_TOKEN_LENGTH } });
  app.setNotFoundHandler((_, reply) => reply.code(404).send('Not found\n'));
  app.get<{ Params: { token: string } }>('/.well-known/acme-challenge/:token', (request, reply) => {
    const answer = answers.get(request.params.token);
    if (answer === undefined) reply.callNotFound();
    else void reply.type('application/octet-stream').send(answer);
  });
  await app.ready();
  return serveTcp(app.server, address);
};

/** HTTP-01 (RFC 8555 section 8.3) from a port of our own. */
export function httpMethod(listener: SharedListener<string>, { signal }: Context): Method {
  return {
    present: (challenges) =>
      listener.add(
        challenges.map(({ token, keyAuthorization }) => [token, keyAuthorization]),
        serve,
        signal,
      ),
    cleanUp: (challenges) => listener.remove(challenges.map(({ token }) => token)),
  };
}
