import { isIP } from 'node:net';
import { join } from 'node:path';
import {
  CATCH_ALL,
  CHALLENGE_PATH,
  livePath,
  type Port80,
  PORT_80_TAKEN,
  port80Of,
  type Snippet,
} from './parts.js';

export const apache: Snippet = (cert) => {
  const port80 = port80Of(cert);
  // ServerName takes neither a wildcard nor an IPv6 address.
  const main = cert.domains.find((name) => !name.startsWith('*.') && isIP(name) !== 6);
  const aliases = cert.domains.filter((name) => name !== main);
  return [
    `# Needs the modules ssl, rewrite and ${port80.kind === 'proxy' ? 'proxy_http' : 'alias'}. In certs.yaml:`,
    '#   reloadServices: [apache2]',
    '<VirtualHost *:443>',
    `    ServerName ${main ?? fallbackName(cert.domains)}`,
    ...(aliases.length > 0 ? [`    ServerAlias ${aliases.join(' ')}`] : []),
    '',
    '    SSLEngine on',
    `    SSLCertificateFile "${livePath(cert, 'fullchain.pem')}"`,
    `    SSLCertificateKeyFile "${livePath(cert, 'key.pem')}"`,
    '</VirtualHost>',
    '',
    ...catchAll(port80),
  ];
};

function fallbackName(domains: string[]): string {
  return domains.find((name) => name.startsWith('*.'))?.replace('*', 'www') ?? 'localhost';
}

function catchAll(port80: Port80): string[] {
  if (port80.kind === 'taken') return [PORT_80_TAKEN];
  return [
    CATCH_ALL,
    '# Apache gives unknown names to the first host on a port, so load it before the others.',
    '<VirtualHost *:80>',
    '    ServerName catch-all.invalid',
    ...challengeLines(port80),
    '    RewriteEngine on',
    `    RewriteCond %{REQUEST_URI} !^${CHALLENGE_PATH.replace('.', '\\.')}`,
    // THE_REQUEST has the path as it was sent, so an escaped "?" or "#" stays escaped.
    '    RewriteCond %{THE_REQUEST} "^\\S+ (/[^ ?]*)"',
    '    RewriteRule ^ https://%{SERVER_NAME}%1 [R=301,L,NE]',
    '</VirtualHost>',
  ];
}

function challengeLines(port80: Port80): string[] {
  if (port80.kind === 'proxy') {
    return [
      '    ProxyPreserveHost on',
      `    ProxyPass ${CHALLENGE_PATH} ${port80.url}${CHALLENGE_PATH}`,
    ];
  }
  if (port80.kind !== 'webroot') return [];
  const directory = join(port80.path, CHALLENGE_PATH);
  return [
    `    Alias ${CHALLENGE_PATH} "${directory}"`,
    `    <Directory "${directory}">`,
    '        AllowOverride None',
    '        Options SymLinksIfOwnerMatch',
    '        Require all granted',
    '    </Directory>',
  ];
}
