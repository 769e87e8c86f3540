export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
export const START = Date.UTC(2030, 0, 1);

export function certOf(options = {}) {
  const ca = { server: 'https://127.0.0.1/dir' };
  return { name: 'a', domains: ['a.test'], ca, keyType: 'ec256', ...options };
}

export function factsOf(notBefore, lifetime, options = {}) {
  const names = { domains: ['a.test'], keyType: 'ec256', selfSigned: false };
  const fingerprint = String(notBefore);
  return { ...names, notBefore, notAfter: notBefore + lifetime, fingerprint, ...options };
}

/** mulberry32, a seeded generator of numbers from 0 to 1. */
export function seeded(seed) {
  return () => {
    seed = (seed + 0x6d2b79f5) | 0;
    let mixed = Math.imul(seed ^ (seed >>> 15), seed | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}
