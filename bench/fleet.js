// A state directory (format 1) with thousands of certificates, each with its own name, key and
// signature. They are signed here, because ordering them would take many minutes.
import { createHash, generateKeyPairSync, KeyObject, randomBytes, sign } from 'node:crypto';
import { webcrypto, X509Certificate } from 'node:crypto';
import { chmodSync, mkdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';
import { CACHE } from '../pebble/debian.js';
import { writeConfig } from '../test/support/cli.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
/** Well before its certificates fall due. */
const KEPT_FOR = 30 * DAY;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const ECDSA_WITH_SHA256 = Buffer.from('300a06082a8648ce3d040302', 'hex');

/** All of one length, so that one can take the place of another in DER. */
const nameOf = (index) => `fleet${String(index).padStart(7, '0')}.example.test`;
const newSerial = () => Buffer.concat([Buffer.of(0x4c), randomBytes(15)]);

async function createTemplate() {
  const newKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const [caKeys, { publicKey }] = [await newKeys(), await newKeys()];
  const common = {
    issuer: 'CN=certkeep benchmark CA',
    signingKey: caKeys.privateKey,
    signingAlgorithm: ALGORITHM,
    notBefore: new Date(Date.now() - HOUR),
    notAfter: new Date(Date.now() + 90 * DAY),
  };
  const create = (fields) =>
    x509.X509CertificateGenerator.create({ ...common, ...fields }, webcrypto);
  const ca = await create({
    subject: common.issuer,
    publicKey: caKeys.publicKey,
    extensions: [new x509.BasicConstraintsExtension(true, undefined, true)],
  });
  const serial = newSerial();
  const leaf = await create({
    subject: `CN=${nameOf(0)}`,
    serialNumber: serial.toString('hex'),
    publicKey,
    extensions: [
      new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: nameOf(0) }]),
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      await x509.AuthorityKeyIdentifierExtension.create(caKeys.publicKey, false, webcrypto),
    ],
  });
  const der = Buffer.from(leaf.rawData);
  return {
    // Both the certificate and its signed part start with a tag and a length in four bytes.
    content: der.subarray(4, 8 + der.readUInt16BE(6)),
    serial,
    keyInfo: Buffer.from(leaf.publicKey.rawData),
    caKey: KeyObject.from(caKeys.privateKey),
    chain: `${ca.toString('pem')}\n`,
  };
}

function createPair(template, name) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'der' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  const renamed = template.content.toString('latin1').replaceAll(nameOf(0), name);
  const content = Buffer.from(renamed, 'latin1');
  publicKey.copy(content, content.indexOf(template.keyInfo));
  newSerial().copy(content, content.indexOf(template.serial));
  const signature = sign('sha256', content, template.caKey);
  const bitString = Buffer.of(0x03, signature.length + 1, 0);
  const der = Buffer.concat([
    Buffer.of(0x30, 0x82, 0, 0),
    content,
    ECDSA_WITH_SHA256,
    bitString,
    signature,
  ]);
  der.writeUInt16BE(der.length - 4, 2);
  const fingerprint = createHash('sha256').update(der).digest('hex');
  return { key: privateKey, leaf: new X509Certificate(der).toString(), fingerprint };
}

function makeDirectory(path, mode) {
  mkdirSync(path, { recursive: true });
  chmodSync(path, mode);
}

function writeLiveDirectory(path, { key, leaf }, chain) {
  const fullchain = leaf + chain;
  const files = { key, chain, fullchain, cert: fullchain, full: key + fullchain };
  makeDirectory(path, 0o750);
  makeDirectory(join(path, '.gen-1'), 0o755);
  symlinkSync('.gen-1', join(path, '.current'));
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(path, '.gen-1', `${name}.pem`), text);
    chmodSync(join(path, '.gen-1', `${name}.pem`), 0o640);
    symlinkSync(`.current/${name}.pem`, join(path, `${name}.pem`));
  }
}

/** Writes the live directories unless they are there, and gives each name's fingerprint. */
async function ensurePairs(directory, count) {
  const index = join(directory, 'fingerprints.json');
  const writtenAt = statSync(index, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (Date.now() - writtenAt > KEPT_FOR) {
    rmSync(directory, { recursive: true, force: true });
    const template = await createTemplate();
    const fingerprints = {};
    for (const name of Array.from({ length: count }, (_, number) => nameOf(number))) {
      const pair = createPair(template, name);
      writeLiveDirectory(join(directory, 'state', name), pair, template.chain);
      fingerprints[name] = pair.fingerprint;
    }
    writeFileSync(index, JSON.stringify(fingerprints));
  }
  return JSON.parse(readFileSync(index, 'utf8'));
}

function writeRecords(path, fingerprints, server) {
  rmSync(path, { recursive: true, force: true });
  for (const each of [path, join(path, 'certs')]) makeDirectory(each, 0o700);
  writeFileSync(join(path, 'version'), '1\n', { mode: 0o600 });
  const at = Date.now();
  for (const [name, fingerprint] of Object.entries(fingerprints)) {
    const issued = { fingerprint, server, at, earlyStreak: 0, windowCheckAt: at + 6 * HOUR };
    writeFileSync(join(path, 'certs', `${name}.json`), JSON.stringify({ issued }), { mode: 0o600 });
  }
}

/**
 * The pairs are kept in the cache, unless the caller will change them and names a `directory`.
 * `forget()` puts the records back to what the released version leaves after ordering.
 */
export async function openFleet(lab, count, directory = join(CACHE, 'fleets', String(count))) {
  const { relay, webroot } = lab;
  const fingerprints = await ensurePairs(directory, count);
  const defaults = { server: relay.directoryUrl, serverCaFile: relay.caFile, webroot };
  const configure = (settingsOf) => {
    const entries = Object.keys(fingerprints).map((name) => [name, settingsOf(name)]);
    return writeConfig(directory, {
      acceptTerms: true,
      defaults,
      certs: Object.fromEntries(entries),
    });
  };
  const forget = () =>
    writeRecords(join(directory, 'state/.certkeep'), fingerprints, defaults.server);
  forget();
  return { path: configure(() => ({})), configure, forget };
}
