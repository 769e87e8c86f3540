// The imaginary DNS host of docs/other-providers.md.
import { serve } from './server.js';

export async function startExampleHost(bind) {
  const server = await serve(({ method, path, headers }) => {
    if (headers.authorization !== 'Bearer dummy-token') return { status: 401 };
    const [, , , , name, value] = path.split('/');
    bind.update(`update ${method === 'PUT' ? 'add' : 'delete'} ${name} 1 TXT "${value}"`);
    return { status: 204 };
  });
  return {
    ...server,
    credentials: { MY_DNS_URL: server.url, MY_DNS_TOKEN: 'dummy-token' },
    refusedCredentials: { MY_DNS_TOKEN: 'marked-secret' },
  };
}
