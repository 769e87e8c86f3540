import type { ProviderName } from '../catalog.js';
import type { ProviderDescription } from '../description.js';
import { acmeDns } from './acme-dns.js';
import { azuredns } from './azuredns.js';
import { cloudflare } from './cloudflare.js';
import { desec } from './desec.js';
import { digitalocean } from './digitalocean.js';
import { duckdns } from './duckdns.js';
import { exec } from './exec.js';
import { gandiv5 } from './gandiv5.js';
import { gcloud } from './gcloud.js';
import { hetzner } from './hetzner.js';
import { httpreq } from './httpreq.js';
import { inwx } from './inwx.js';
import { ovh } from './ovh.js';
import { pdns } from './pdns.js';
import { porkbun } from './porkbun.js';
import { rfc2136 } from './rfc2136.js';
import { route53 } from './route53.js';

export const DESCRIPTIONS: Record<ProviderName, ProviderDescription> = {
  rfc2136,
  pdns,
  cloudflare,
  route53,
  inwx,
  porkbun,
  hetzner,
  duckdns,
  gandiv5,
  ovh,
  digitalocean,
  desec,
  gcloud,
  azuredns,
  exec,
  httpreq,
  'acme-dns': acmeDns,
};
