// The metadata services of Compute Engine and Azure, so that no test can reach a real one.
import { json, serve } from './server.js';

const GOOGLE = { 'metadata-flavor': 'Google' };

export async function startMetadata() {
  const server = await serve(({ path, query }) => {
    if (path.startsWith('/metadata/identity/oauth2/token')) {
      const expires_on = String(Math.floor(Date.now() / 1000) + 3600);
      const access_token = `dummy-for-${query.get('client_id') ?? 'host'}`;
      return json(200, {
        access_token,
        expires_on,
        resource: query.get('resource'),
        token_type: 'Bearer',
      });
    }
    if (!path.endsWith('/token')) return { status: 200, headers: GOOGLE, body: 'dns-project' };
    return json(
      200,
      { access_token: 'dummy-host', expires_in: 3599, token_type: 'Bearer' },
      GOOGLE,
    );
  });
  const env = {
    GCE_METADATA_IP: `127.0.0.1:${server.port}`,
    GCE_METADATA_HOST: `127.0.0.1:${server.port}`,
    AZURE_POD_IDENTITY_AUTHORITY_HOST: server.url,
    // Those of App Service, Arc and Cloud Shell would come first.
    IDENTITY_ENDPOINT: undefined,
    MSI_ENDPOINT: undefined,
  };
  return { ...server, env };
}
