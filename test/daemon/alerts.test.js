// The shipped rules, run by promtool on what /metrics gives for each kind of trouble.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { findProgram } from '../../pebble/programs.js';
import { renderMetrics } from '../../src/daemon/status/metrics.js';
import { ROOT, tempDir } from '../support/cli.js';
import { DAY, statusOf } from './support.js';

const RULES = join(ROOT, 'packaging/prometheus/alerts.yml');
const NAME = 'a.example.test';
const ADDRESS = 'a.example.test:443';

// promtool's clock starts at 0.
const at = (days) => new Date(days * DAY).toISOString();
const cert = (changes, daysLeft = 80) => ({ certs: [statusOf(NAME, 0, daysLeft, changes)] });
const heldFor = (...days) => cert({ holds: days.map((each) => ({ until: at(each) })) });
const rehearsed = (atRisk) => cert({ rehearsal: { at: at(0), failures: 1, atRisk } });
function serving(...states) {
  const addresses = states.map((state, i) => ({ address: ADDRESS, ip: `192.0.2.${i}`, state }));
  return cert({ watched: { at: at(0), addresses } });
}

/** Each has a snapshot's changes, and the alerts that they fire without the prefix `Certkeep`. */
const CASES = {
  'all is well': [cert()],
  'a six-day certificate is due': [cert({ state: 'due', notBefore: at(-4), failures: 2 }, 2)],
  'a six-day certificate is late': [cert({ notBefore: at(-5.2) }, 0.8), 'CertificateExpiring'],
  'a placeholder': [cert({ state: 'placeholder' }, 1), 'CertificateUnusable'],
  'a revoked certificate': [cert({ state: 'revoked' }), 'CertificateUnusable'],
  'failed orders': [cert({ failures: 3 }), 'OrdersFailing'],
  'pending hooks': [cert({ hooksPending: true }), 'HooksPending'],
  'a hold ends before the renewal': [heldFor(49)],
  'a hold delays the renewal': [heldFor(1, 51, 2), 'OrdersHeld'],
  'a hold outlasts the certificate': [heldFor(81), 'OrdersHeld', 'HoldOutlastsCertificate'],
  'a fallback': [cert({ fallback: true }), 'OnFallback'],
  'a missing name': [cert({ missingNames: ['b.example.test'] }), 'NamesMissing'],
  'an unconfirmed revocation': [cert({ pendingRevocations: ['0a'] }), 'RevocationPending'],
  'a warning': [cert({ warnings: ['its issuer expires'] }), 'CertificateWarning'],
  'every address is right': [serving('ok', 'ok')],
  'two stale addresses of one name': [serving('ok', 'stale', 'stale'), 'AddressStale'],
  'an address is down': [serving('down', 'ok'), 'AddressDown'],
  'a chain is incomplete': [serving('incomplete'), 'ChainIncomplete'],
  'one failed rehearsal': [rehearsed(false)],
  'a renewal at risk': [rehearsed(true), 'RenewalAtRisk'],
  'a refused config': [{ configError: new Error() }, 'ConfigRefused'],
  'a store that is down': [{ store: { error: new Error() } }, 'StoreDown'],
  'unsent notifications': [{ unsentNotifications: 2 }, 'NotificationsStuck'],
  'no answer': [{ up: 0 }, 'Down'],
};

const scrape = (changes) =>
  renderMetrics({ certs: [], unread: 0, store: {}, unsentNotifications: 0, ...changes });

function promtool(args, input) {
  const options = { encoding: 'utf8', input };
  const { status, stdout, stderr } = spawnSync(findProgram('promtool').path, args, options);
  expect(status, stdout + stderr).toBe(0);
  return stdout + stderr;
}

/** A scrape's series, as if they had stayed so for 70 minutes and were then gone. */
async function seriesOf([instance, [{ up = 1, ...changes }]]) {
  const lines = (await scrape(changes)).split('\n').filter((line) => /^certkeep_/.test(line));
  return [`up{job="certkeep"} ${up}`, ...lines].map((line) => {
    const [, metric, labels = '', value] = /^(\w+)(?:\{(.*)\})? (.+)$/.exec(line);
    return { series: `${metric}{instance="${instance}",${labels}}`, values: `${value}+0x70 stale` };
  });
}

const firingAt = (time, labelSets) => ({
  expr: 'count by (instance, alertname) (ALERTS{alertstate="firing"})',
  eval_time: time,
  exp_samples: labelSets.map((labels) => ({ labels: `{${labels}}`, value: 1 })),
});

function testRules(group) {
  const file = join(tempDir(), 'test.yml');
  const suite = { rule_files: [RULES], tests: [{ interval: '1m', ...group }] };
  writeFileSync(file, stringify(suite));
  expect(promtool(['test', 'rules', file])).toContain('SUCCESS');
}

test('promtool finds no fault in the rules or in the metrics', async () => {
  expect(promtool(['check', 'rules', '--lint-fatal', RULES])).toContain('SUCCESS');
  const certs = Object.values(CASES)
    .flatMap(([changes]) => changes.certs ?? [])
    .map((status, index) => ({ ...status, name: `n${index}`, retryAt: at(1) }));
  expect(promtool(['check', 'metrics'], await scrape({ certs }))).toBe('');
});

test('each alert fires on its trouble alone, and ends with it', async () => {
  const expected = Object.entries(CASES).flatMap(([instance, [, ...alerts]]) =>
    alerts.map((alert) => `instance="${instance}",alertname="Certkeep${alert}"`),
  );
  testRules({
    input_series: (await Promise.all(Object.entries(CASES).map(seriesOf))).flat(),
    promql_expr_test: [
      firingAt('65m', expected),
      firingAt('75m', []),
      firingAt('90m', ['alertname="CertkeepDown"']),
    ],
  });
  const tested = new Set(Object.values(CASES).flatMap(([, ...alerts]) => alerts));
  const { rules } = parse(readFileSync(RULES, 'utf8')).groups[0];
  expect(new Set(rules.map(({ alert }) => alert.replace('Certkeep', '')))).toEqual(tested);
});

test('a stale address is named, once the hooks have had their time and though its IP changes', async () => {
  const stale = (ip, values) => ({
    series: `certkeep_cert_address_state{name="${NAME}",address="${ADDRESS}",ip="${ip}",state="stale"}`,
    values,
  });
  const alert = {
    exp_labels: { name: NAME, address: ADDRESS, severity: 'critical' },
    exp_annotations: { summary: `${ADDRESS} serves another certificate in place of ${NAME}` },
  };
  const alertname = 'CertkeepAddressStale';
  testRules({
    input_series: [stale('192.0.2.1', '1+0x9 stale'), stale('192.0.2.2', '_x10 1+0x9')],
    alert_rule_test: [
      { alertname, eval_time: '12m', exp_alerts: [] },
      { alertname, eval_time: '16m', exp_alerts: [alert] },
    ],
  });
});
