import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { accepts } from '../../pebble/ports.js';
import { startProcess } from '../../pebble/servers.js';
import { ROOT, certkeep, spawnCertkeep, tempDir } from '../support/cli.js';

const dockerfile = readFileSync(join(ROOT, 'Dockerfile'), 'utf8');
const compose = parse(readFileSync(join(ROOT, 'docker-compose.yml'), 'utf8'));

test('the demo issues both certificates, shows their status and stops its servers', async () => {
  const args = ['pebble/demo.js', '--no-build'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT });
  const table = stdout.slice(stdout.indexOf('$ certkeep status'));
  expect(table).toMatch(/^www\.example\.test +valid/m);
  expect(table).toMatch(/^example\.test +valid/m);
  for (const [, port] of stdout.matchAll(/127\.0\.0\.1:(\d+)/g)) {
    expect(await accepts(Number(port))).toBe(false);
  }
});

test('the Docker files name only stages, volumes and files that exist', () => {
  for (const service of Object.values(compose.services)) {
    expect(dockerfile).toMatch(new RegExp(`^FROM .* AS ${service.build.target}$`, 'm'));
    for (const volume of service.volumes)
      expect(compose.volumes).toHaveProperty(volume.split(':')[0]);
  }
  for (const [, paths] of dockerfile.matchAll(/^COPY (?:--from=\S+ )?(.*) \S+$/gm)) {
    for (const path of paths.split(' ')) {
      expect(existsSync(join(ROOT, path.replace(/^\/src/, ''))), path).toBe(true);
    }
  }
});

test("the compose services' commands, run on the host, get both certificates", async () => {
  const volume = tempDir();
  const onHost = (text) => text.replace(/^\/lab/, volume);
  const [, ...labArgs] = JSON.parse(/ AS lab$.*?^CMD (.*?)$/ms.exec(dockerfile)[1]).map(onHost);
  const healthFile = onHost(compose.services.lab.healthcheck.test.at(-1));
  const lab = await startProcess('node', labArgs, {
    cwd: ROOT,
    ready: () => existsSync(healthFile),
  });
  onTestFinished(lab.stop);

  const { command, environment } = compose.services.certkeep;
  const env = { CERTKEEP_CONFIG: onHost(environment.CERTKEEP_CONFIG) };
  const daemon = spawnCertkeep(command, { env });
  const names = ['www.example.test', 'example.test'];
  const waited = await certkeep(['wait', ...names, '--timeout', '90'], { env });
  daemon.kill();
  const { stderr } = await daemon.done;
  expect(waited.status, stderr).toBe(0);
});
