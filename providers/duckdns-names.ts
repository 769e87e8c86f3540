/** Every name at or below `SUBNAME.duckdns.org` shows that domain's one TXT value. */
const DOMAIN = /([^.]+)\.duckdns\.org$/;

export const subnameOf = (name: string): string | undefined => DOMAIN.exec(name)?.[1];

export const duckDomainOf = (name: string): string => DOMAIN.exec(name)?.[0] ?? name;
