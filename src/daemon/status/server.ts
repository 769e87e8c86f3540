import { fastify, type FastifyInstance } from 'fastify';
import type { ListenAddress } from '../../config/settings.js';
import { isUsable } from '../../reconcile/expiry.js';
import { CertkeepError, errnoOf } from '../../system/errors.js';
import { SECOND } from '../../system/time.js';
import { renderPage } from './page.js';
import type { Snapshot } from './snapshot.js';
import { readView } from './view.js';

export interface StatusSource {
  /** The scheduler is still ticking. */
  isAlive(): boolean;
  /** From memory. */
  snapshot(): Snapshot;
}

export interface StatusServer {
  close(): Promise<void>;
}

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy':
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; base-uri 'none'",
};

const MOST_NAMED = 100;

function reasonsNotReady({ certs, unread, store }: Snapshot): string[] {
  const unusable = certs.filter((cert) => !isUsable(cert));
  const reasons = unusable.slice(0, MOST_NAMED).map((cert) => `${cert.name}: ${cert.state}`);
  if (unusable.length > MOST_NAMED)
    reasons.push(`and ${String(unusable.length - MOST_NAMED)} more`);
  if (unread > 0) reasons.push(`not read yet: ${String(unread)}`);
  return store?.error ? [`shared store: ${store.error.message}`, ...reasons] : reasons;
}

function toJson({ certs, store, configError }: Snapshot): object {
  const brief = (error: CertkeepError | undefined) =>
    error ? { code: error.code, message: error.message } : null;
  return {
    certs,
    store: store ? { ok: !store.error, error: brief(store.error) } : null,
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
  app.get('/readyz', (_request, reply) => {
    const reasons = reasonsNotReady(source.snapshot());
    return reply.code(reasons.length > 0 ? 503 : 200).send(`${reasons.join('\n') || 'ok'}\n`);
  });
  app.get('/status.json', () => toJson(source.snapshot()));
  app.get('/metrics', async (_request, reply) => {
    const { METRICS_TYPE, renderMetrics } = await import('./metrics.js');
    return reply.type(METRICS_TYPE).send(await renderMetrics(source.snapshot()));
  });
  app.get('/', ({ url }, reply) =>
    reply.type('text/html; charset=utf-8').send(renderPage(source.snapshot(), readView(url))),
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
