/** How `dnsProvider` names a hook of acme.sh. */
export const HOOK_PREFIX = 'acme.sh:';

export const isHookName = (name: string): boolean => /^dns_\w{1,64}$/.test(name);

/** The hook that a `dnsProvider` value names, if it names one. */
export function hookOf(provider: string): string | undefined {
  const hook = provider.slice(HOOK_PREFIX.length);
  return provider.startsWith(HOOK_PREFIX) && isHookName(hook) ? hook : undefined;
}

/** lego's providers that acme.sh 3.1.5 has a hook for: `lego=hook` where the names differ. */
const TWINS = `
  active24 artfiles autodns azion beget bookmyname bunny clouddns cloudns conoha constellix
  curanet czechia ddnss dnsexit dnsimple dnsservices domeneshop dreamhost dyn dynu easydns
  edgecenter edgedns efficientip eurodns euserv exoscale fornex freemyip gcore glesys gname
  googledomains hostingde hostinger hostup huaweicloud infoblox infomaniak internetbs ionos ipv64
  ispconfig joker leaseweb limacity loopia mijnhost mydnsjp namecheap namesilo nederhost neodigit
  netcup netlify njalla omglol openprovider opusdns poweradmin rackspace rage4 regru scaleway
  selectel servercow simply spaceship technitium tele3 transip variomedia veesp vercel volcengine
  vscale vultr websupport wedos yandex360 zilore zoneedit zonomi
  alidns=ali allinkl=kas anexia=anx arvancloud=arvan auroradns=aurora baiducloud=baidu
  cpanel=cpanel_uapi designate=openstack directadmin=da dnshomede=dnshome dnsla=la dnsmadeeasy=me
  dnspod=dp dode=doapi dyndnsfree=df fastdns=edgedns godaddy=gd hurricane=he_ddns
  ionoscloud=ionos_cloud jdcloud=jd linode=linode_v4 linodev4=linode_v4 luadns=lua mailinabox=miab
  mythicbeasts=mythic_beasts namedotcom=namecom nicru=nic ns1=nsone onlinenet=online
  oraclecloud=oci plesk=pleskxml pointdns=pointhq rcodezero=rcode0 selectelv2=selectel
  selfhostde=selfhost tencentcloud=tencent timewebcloud=timeweb ultradns=ultra westcn=west_cn
  yandexcloud=yc zoneee=zone domainnameshop=domeneshop alwaysdata=ad corenetworks=cn`;

/** From lego's name for a DNS host to acme.sh's hook for it. */
export function legoTwins(): Map<string, string> {
  const pairs = TWINS.trim()
    .split(/\s+/)
    .map((entry) => entry.split('='));
  return new Map(pairs.map(([lego = '', hook = lego]) => [lego, `dns_${hook}`]));
}
