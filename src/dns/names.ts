import { isIPv4, isIPv6 } from 'node:net';

/** Lower case, with no final dot: the form in which names are compared. */
export function canonical(name: string): string {
  return name.toLowerCase().replace(/\.$/, '');
}

export function isWithin(name: string, zone: string): boolean {
  return zone === '' || name === zone || name.endsWith(`.${zone}`);
}

/** The parent of a top-level name is the root, written as the empty string. */
export function parentOf(name: string): string {
  return name.split('.').slice(1).join('.');
}

/** Whether a name is safe to hand to a provider, which may put it in a URL or an argument. */
export function isPlainName(name: string): boolean {
  return name.length <= 253 && name.split('.').every((label) => /^\w[\w-]{0,62}$/.test(label));
}

/** An address's name under in-addr.arpa or ip6.arpa. Undefined for anything but an address. */
export function reverseName(address: string): string | undefined {
  if (isIPv4(address)) return `${address.split('.').reverse().join('.')}.in-addr.arpa`;
  if (!isIPv6(address)) return undefined;
  // The URL parser rewrites a trailing IPv4 part as hexadecimal groups.
  const [head = '', tail = ''] = new URL(`http://[${address}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.replace(/(\w+):?/g, (_, group: string) => group.padStart(4, '0')));
  const nibbles = Array.from(head + tail.padStart(32 - head.length, '0'));
  return `${nibbles.reverse().join('.')}.ip6.arpa`;
}
