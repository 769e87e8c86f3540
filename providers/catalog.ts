/** The built-in providers' names, which is all that reading a config needs of them. */
export const PROVIDERS = [
  'rfc2136',
  'pdns',
  'cloudflare',
  'route53',
  'inwx',
  'porkbun',
  'hetzner',
  'duckdns',
  'gandiv5',
  'ovh',
  'digitalocean',
  'desec',
  'gcloud',
  'azuredns',
  'exec',
  'httpreq',
  'acme-dns',
] as const;

export type ProviderName = (typeof PROVIDERS)[number];

/** Other names that lego knows these providers by. */
export const PROVIDER_ALIASES: Record<string, ProviderName> = {
  dnsupdate: 'rfc2136',
  acmedns: 'acme-dns',
};

/** Every name that `dnsProvider` accepts. */
export const PROVIDER_NAMES: readonly string[] = [...PROVIDERS, ...Object.keys(PROVIDER_ALIASES)];

export function builtInProvider(name: string): ProviderName | undefined {
  if (!PROVIDER_NAMES.includes(name)) return undefined;
  return PROVIDER_ALIASES[name] ?? (name as ProviderName);
}
