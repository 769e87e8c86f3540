import {
  CHALLENGE_PATH,
  challengePart,
  inUrl,
  livePath,
  NO_ROUTE,
  OWN_HOST,
  OWN_SETTINGS,
  plainHosts,
  PORT_80_TAKEN,
  type Parts,
  type PlainHost,
  type Route,
  type Snippet,
} from './parts.js';

export const nginx: Snippet = (cert, all) => {
  const hosts = plainHosts(cert, all);
  return [
    '# For the http block. In certs.yaml:',
    '#   reloadServices: [nginx]',
    OWN_HOST,
    'server {',
    `    server_name ${cert.domains.map(inUrl).join(' ')};`,
    ...tlsLines(cert, all),
    '',
    OWN_SETTINGS,
    '}',
    ...(hosts.length > 0 ? hosts.flatMap(plainHost) : ['', PORT_80_TAKEN]),
  ];
};

const tlsLines: Snippet = (cert) => [
  '    listen 443 ssl;',
  '    listen [::]:443 ssl;',
  `    ssl_certificate "${livePath(cert, 'fullchain.pem')}";`,
  `    ssl_certificate_key "${livePath(cert, 'key.pem')}";`,
  `    ssl_trusted_certificate "${livePath(cert, 'chain.pem')}";`,
  '    ssl_protocols TLSv1.2 TLSv1.3;',
];

export const nginxParts: Parts = { tls: tlsLines, challenge: challengePart(challengeLines) };

function plainHost({ names, route }: PlainHost): string[] {
  return [
    '',
    'server {',
    `    server_name ${names.map(inUrl).join(' ')};`,
    '    listen 80;',
    '    listen [::]:80;',
    '',
    ...(route ? challengeLines(route) : [NO_ROUTE]),
    '    location / {',
    '        return 301 https://$host$request_uri;',
    '    }',
    '}',
  ];
}

function challengeLines(route: Route): string[] {
  const lines =
    route.kind === 'webroot'
      ? [`root "${route.path}";`]
      : ['proxy_set_header Host $host;', `proxy_pass ${route.url};`];
  return [
    `    location ^~ ${CHALLENGE_PATH} {`,
    ...lines.map((line) => `        ${line}`),
    '    }',
  ];
}
