import { fastify, type FastifyInstance } from 'fastify';
import type { ListenAddress } from '../../config/settings.js';
import { isUsable } from '../../reconcile/expiry.js';
import { CertkeepError, errnoOf } from '../../system/errors.js';
import { SECOND } from '../../system/time.js';
import { METRICS_TYPE, renderMetrics } from './metrics.js';
import { renderPage } from './page.js';
import type { Snapshot } from './snapshot.js';

export interface StatusSource {
  /** The scheduler is still ticking. */
  isAlive(): boolean;
  snapshot(): Promise<Snapshot>;
}

export interface StatusServer {
  close(): Promise<void>;
}

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy': "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
};

function reasonsNotReady({ certs, store }: Snapshot): string[] {
  const unusable = certs.filter((cert) => !isUsable(cert));
  const reasons = unusable.map((cert) => `${cert.name}: ${cert.state}`);
  return store?.problem ? [`shared store: ${store.problem.message}`, ...reasons] : reasons;
}

function toJson({ certs, store, configError }: Snapshot): object {
  const brief = (error: CertkeepError | undefined) =>
    error ? { code: error.code, message: error.message } : null;
  return {
    certs,
    store: store ? { ok: !store.problem, error: brief(store.problem) } : null,
    configError: brief(configError),
  };
}

function createApp(source: StatusSource): FastifyInstance {
  const app = fastify({
    forceCloseConnections: true,
    connectionTimeout: 30 * SECOND,
    requestTimeout: 10 * SECOND,
    keepAliveTimeout: 10 * SECOND,
    bodyLimit: 1024,
    // No route has a schema, and this keeps fastify from loading its compilers for them.
    schemaController: {
      compilersFactory: { buildValidator: refuseSchema, buildSerializer: refuseSchema },
    },
  });
  app.server.maxConnections = 256;
  app.addHook('onRequest', (_request, reply, done) => {
    reply.headers(HEADERS);
    done();
  });
  app.get('/healthz', (_request, reply) =>
    source.isAlive() ? reply.send('ok\n') : reply.code(503).send('the scheduler has stopped\n'),
  );
  app.get('/readyz', async (_request, reply) => {
    const reasons = reasonsNotReady(await source.snapshot());
    return reply.code(reasons.length > 0 ? 503 : 200).send(`${reasons.join('\n') || 'ok'}\n`);
  });
  app.get('/status.json', async () => toJson(await source.snapshot()));
  app.get('/metrics', async (_request, reply) =>
    reply.type(METRICS_TYPE).send(await renderMetrics(await source.snapshot())),
  );
  app.get('/', async (_request, reply) =>
    reply.type('text/html; charset=utf-8').send(renderPage(await source.snapshot())),
  );
  return app;
}

function refuseSchema(): never {
  throw new Error('the status server takes no schemas');
}

export async function startStatusServer(
  { host, port }: ListenAddress,
  source: StatusSource,
): Promise<StatusServer> {
  const app = createApp(source);
  try {
    await app.listen({ host: host ?? '::', port }).catch((error: unknown) => {
      const lacksIpv6 = ['EAFNOSUPPORT', 'EADDRNOTAVAIL'].includes(errnoOf(error) ?? '');
      if (host !== undefined || !lacksIpv6) throw error;
      return app.listen({ host: '0.0.0.0', port });
    });
  } catch (cause) {
    await app.close();
    const address = `${host?.includes(':') ? `[${host}]` : (host ?? '')}:${String(port)}`;
    const message = `cannot listen on ${address} for listenStatus (${errnoOf(cause) ?? 'failed'})`;
    const hint = 'Stop what holds that port, or give listenStatus another address of this host.';
    throw new CertkeepError('status-listen-failed', message, { hint, cause });
  }
  return { close: () => app.close() };
}
