import {
  CATCH_ALL,
  CHALLENGE_PATH,
  inUrl,
  livePath,
  type Port80,
  PORT_80_TAKEN,
  port80Of,
  type Snippet,
} from './parts.js';

export const nginx: Snippet = (cert) => [
  '# For the http block. In certs.yaml:',
  '#   reloadServices: [nginx]',
  'server {',
  '    listen 443 ssl;',
  '    listen [::]:443 ssl;',
  `    server_name ${cert.domains.map(inUrl).join(' ')};`,
  '',
  `    ssl_certificate "${livePath(cert, 'fullchain.pem')}";`,
  `    ssl_certificate_key "${livePath(cert, 'key.pem')}";`,
  `    ssl_trusted_certificate "${livePath(cert, 'chain.pem')}";`,
  '    ssl_protocols TLSv1.2 TLSv1.3;',
  '}',
  '',
  ...catchAll(port80Of(cert)),
];

function catchAll(port80: Port80): string[] {
  if (port80.kind === 'taken') return [PORT_80_TAKEN];
  const location = (line: string): string[] => [
    `    location ^~ ${CHALLENGE_PATH} {`,
    `        ${line}`,
    '    }',
  ];
  return [
    CATCH_ALL,
    'server {',
    '    listen 80 default_server;',
    '    listen [::]:80 default_server;',
    '    server_name _;',
    '',
    ...(port80.kind === 'webroot' ? location(`root "${port80.path}";`) : []),
    ...(port80.kind === 'proxy'
      ? location(`proxy_set_header Host $host; proxy_pass ${port80.url};`)
      : []),
    '    location / {',
    '        return 301 https://$host$request_uri;',
    '    }',
    '}',
  ];
}
