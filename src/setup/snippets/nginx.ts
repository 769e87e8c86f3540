import {
  CHALLENGE_PATH,
  inUrl,
  livePath,
  plainHosts,
  PORT_80_TAKEN,
  type PlainHost,
  type Route,
  type Snippet,
} from './parts.js';

export const nginx: Snippet = (cert, all) => {
  const hosts = plainHosts(cert, all);
  return [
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
    ...(hosts.length > 0 ? hosts.flatMap(plainHost) : ['', PORT_80_TAKEN]),
  ];
};

function plainHost({ comment, names, route }: PlainHost): string[] {
  const flag = names.length > 0 ? '' : ' default_server';
  return [
    '',
    ...comment,
    'server {',
    `    listen 80${flag};`,
    `    listen [::]:80${flag};`,
    `    server_name ${names.map(inUrl).join(' ') || '_'};`,
    '',
    ...(route ? challengeLines(route) : []),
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
