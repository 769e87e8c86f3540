// scripts/swaps.js puts this in place of acme-client's axios instance. The adapter in ../signer.ts
// carries every request, so the rest of axios would only cost time.

interface Call {
  method: string;
  url: string;
  data?: unknown;
}

export const defaults: { adapter?: (call: Call) => Promise<unknown> } = {};

export function request({ method, url, data }: Call): Promise<unknown> | undefined {
  return defaults.adapter?.({ method, url, data: JSON.stringify(data) });
}
