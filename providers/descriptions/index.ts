import type { ProviderName } from '../catalog.js';
import type { ProviderDescription } from '../description.js';
import { acmeDns } from './acme-dns.js';
import { cloudflare } from './cloudflare.js';
import { exec } from './exec.js';
import { httpreq } from './httpreq.js';
import { inwx } from './inwx.js';
import { rfc2136 } from './rfc2136.js';
import { route53 } from './route53.js';

export const DESCRIPTIONS: Record<ProviderName, ProviderDescription> = {
  rfc2136,
  cloudflare,
  route53,
  inwx,
  exec,
  httpreq,
  'acme-dns': acmeDns,
};
