import { spawnSync } from 'node:child_process';
import { cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { ROOT, tempDir } from '../support/cli.js';

const lacks = (program) => spawnSync(program, ['--version']).status !== 0;

test.skipIf(lacks('systemd-analyze'))('systemd finds no fault in the units (needs systemd)', () => {
  const directory = tempDir();
  cpSync(join(ROOT, 'packaging/systemd'), directory, { recursive: true });
  const wait = 'certkeep-wait@example.org.service';
  const user = `[Unit]\nRequires=${wait}\nAfter=${wait}\n[Service]\nExecStart=/bin/sh\n`;
  writeFileSync(join(directory, 'certkeep-user.service'), user);
  const units = readdirSync(directory)
    .filter((name) => !name.endsWith('.d'))
    .map((name) => join(directory, name));
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', ...units], {
    encoding: 'utf8',
  });
  expect(stderr).not.toContain('certkeep');
  expect(status).toBe(0);
});

test.skipIf(lacks('promtool'))('each alert fires on its trouble alone (needs promtool)', () => {
  const series = {
    'up{job="certkeep"}': 0,
    'certkeep_cert_not_before_timestamp_seconds{name="bad"}': -500_000,
    'certkeep_cert_expiry_timestamp_seconds{name="bad"}': 50_000,
    'certkeep_cert_not_before_timestamp_seconds{name="good"}': -250_000,
    'certkeep_cert_expiry_timestamp_seconds{name="good"}': 250_000,
    'certkeep_cert_state{name="bad",state="revoked"}': 1,
    'certkeep_cert_state{name="good",state="due"}': 1,
    'certkeep_cert_failures{name="bad"}': 3,
    'certkeep_cert_failures{name="good"}': 1,
    'certkeep_cert_hooks_pending{name="bad"}': 1,
    'certkeep_cert_hooks_pending{name="good"}': 0,
    certkeep_config_ok: 0,
    certkeep_store_up: 0,
    certkeep_notifications_unsent: 2,
  };
  const firing = (expr, value) => ({
    expr,
    eval_time: '90m',
    exp_samples: [{ labels: '{}', value }],
  });
  const file = join(tempDir(), 'test.yml');
  const suite = {
    interval: '1m',
    input_series: Object.entries(series).map(([name, value]) => ({
      series: name,
      values: `${value}+0x100`,
    })),
    promql_expr_test: [
      firing('count(ALERTS{alertstate="firing"})', 8),
      firing('count(ALERTS{name="bad"})', 4),
    ],
  };
  const rules = join(ROOT, 'packaging/prometheus/alerts.yml');
  writeFileSync(file, stringify({ rule_files: [rules], tests: [suite] }));
  const { stdout, stderr } = spawnSync('promtool', ['test', 'rules', file], { encoding: 'utf8' });
  expect(stdout + stderr).toContain('SUCCESS');
});
