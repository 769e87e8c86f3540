import { Gauge, Registry } from 'prom-client';
import type { CertStatus } from '../../reconcile/engine.js';
import { lifetimeOf } from '../../reconcile/expiry.js';
import type { Snapshot } from './snapshot.js';

export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

type Definition<T> = [name: string, help: string, read: (from: T) => number | undefined];

const seconds = (ms: number | undefined) => (ms === undefined ? undefined : ms / 1000);
const secondsAt = (time?: string | null) => (time ? Date.parse(time) / 1000 : undefined);

const PER_CERT: Definition<CertStatus>[] = [
  [
    'not_before_timestamp_seconds',
    'When the real certificate became valid.',
    (cert) => seconds(lifetimeOf(cert)?.start),
  ],
  [
    'expiry_timestamp_seconds',
    'When the real certificate expires.',
    (cert) => seconds(lifetimeOf(cert)?.end),
  ],
  ['renewal_timestamp_seconds', 'When the next renewal is due.', (cert) => secondsAt(cert.renewAt)],
  ['retry_timestamp_seconds', 'When the back-off ends.', (cert) => secondsAt(cert.retryAt)],
  ['failures', 'Failed orders in a row.', (cert) => cert.failures],
  [
    'hooks_pending',
    '1 until copies, hooks and checks succeed.',
    (cert) => Number(cert.hooksPending),
  ],
  ['needs_attention', '1 if a person is needed.', (cert) => Number(cert.needsAttention)],
  [
    'hold_timestamp_seconds',
    'When the last of the holds on its orders ends.',
    ({ holds }) =>
      secondsAt(
        holds
          .map(({ until }) => until)
          .sort()
          .at(-1),
      ),
  ],
  ['fallback', '1 if it comes from a fallback CA.', (cert) => Number(cert.fallback)],
  ['missing_names', 'Names that were left out of it.', (cert) => cert.missingNames.length],
  [
    'pending_revocations',
    'Revocations that the CA has not confirmed.',
    (cert) => cert.pendingRevocations.length,
  ],
  ['warnings', 'Warnings in its status.', (cert) => cert.warnings.length],
  [
    'watch_timestamp_seconds',
    'When its verify addresses were last asked.',
    (cert) => secondsAt(cert.watched?.at),
  ],
  [
    'rehearsal_timestamp_seconds',
    'When the coming renewal was last rehearsed.',
    (cert) => secondsAt(cert.rehearsal?.at),
  ],
  [
    'at_risk',
    '1 if a check has failed in two rehearsals in a row.',
    ({ rehearsal }) => rehearsal && Number(rehearsal.atRisk),
  ],
];

const PER_DAEMON: Definition<Snapshot>[] = [
  ['certs', 'Certificates in the config.', ({ certs, unread }) => certs.length + unread],
  ['config_ok', '0 if the config was refused at the last reload.', (s) => Number(!s.configError)],
  ['store_up', '1 if the shared store can be used.', ({ store }) => store && Number(!store.error)],
  ['notifications_unsent', 'Notifications waiting to be sent.', (s) => s.unsentNotifications],
];

/** The registry is made for each scrape, so a certificate that left the config leaves no series. */
export function renderMetrics(snapshot: Snapshot): Promise<string> {
  const registry = new Registry();
  const gauge = (name: string, help: string, labelNames: string[]) =>
    new Gauge({ name: `certkeep_${name}`, help, labelNames, registers: [registry] });

  for (const [name, help, read] of PER_DAEMON) {
    const value = read(snapshot);
    if (value !== undefined) gauge(name, help, []).set(value);
  }
  for (const [name, help, read] of PER_CERT) {
    const metric = gauge(`cert_${name}`, help, ['name']);
    for (const cert of snapshot.certs) {
      const value = read(cert);
      if (value !== undefined) metric.set({ name: cert.name }, value);
    }
  }
  const states = gauge('cert_state', '1 for the state that a certificate is in.', [
    'name',
    'state',
  ]);
  for (const { name, state } of snapshot.certs) states.set({ name, state }, 1);
  const labels = ['name', 'address', 'ip', 'state'];
  const served = gauge('cert_address_state', '1 for what a verify address serves.', labels);
  for (const { name, watched } of snapshot.certs) {
    for (const { address, ip, state } of watched?.addresses ?? []) {
      served.set({ name, address, ip: ip ?? '', state }, 1);
    }
  }
  return registry.metrics();
}
