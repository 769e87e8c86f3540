import { isIP } from 'node:net';
import { join } from 'node:path';
import {
  CHALLENGE_PATH,
  livePath,
  plainHosts,
  PORT_80_TAKEN,
  type PlainHost,
  type Route,
  type Snippet,
} from './parts.js';

export const apache: Snippet = (cert, all) => {
  const hosts = plainHosts(cert, all);
  const proxies = hosts.some(({ route }) => route?.kind === 'proxy');
  return [
    `# Needs the modules ssl, rewrite${proxies ? ', proxy_http' : ''} and alias. In certs.yaml:`,
    '#   reloadServices: [apache2]',
    '<VirtualHost *:443>',
    ...nameLines(cert.domains),
    '',
    '    SSLEngine on',
    `    SSLCertificateFile "${livePath(cert, 'fullchain.pem')}"`,
    `    SSLCertificateKeyFile "${livePath(cert, 'key.pem')}"`,
    '</VirtualHost>',
    ...(hosts.length > 0 ? hosts.flatMap(plainHost) : ['', PORT_80_TAKEN]),
  ];
};

function nameLines(names: string[]): string[] {
  // ServerName takes neither a wildcard nor an IPv6 address.
  const main = names.find((name) => !name.startsWith('*.') && isIP(name) !== 6);
  const fallback = names.find((name) => name.startsWith('*.'))?.replace('*', 'www') ?? 'localhost';
  const aliases = names.filter((name) => name !== main);
  return [
    `    ServerName ${main ?? fallback}`,
    ...(aliases.length > 0 ? [`    ServerAlias ${aliases.join(' ')}`] : []),
  ];
}

function plainHost({ comment, names, route }: PlainHost): string[] {
  const order =
    '# Apache gives unknown names to the first host on a port, so load it before the others.';
  return [
    '',
    ...comment,
    ...(names.length > 0 ? [] : [order]),
    '<VirtualHost *:80>',
    ...nameLines(names.length > 0 ? names : ['catch-all.invalid']),
    ...(route ? challengeLines(route) : []),
    '    RewriteEngine on',
    `    RewriteCond %{REQUEST_URI} !^${CHALLENGE_PATH.replace('.', '\\.')}`,
    // THE_REQUEST has the path as it was sent, so an escaped "?" or "#" stays escaped.
    '    RewriteCond %{THE_REQUEST} "^\\S+ (/[^ ?]*)"',
    '    RewriteRule ^ https://%{SERVER_NAME}%1 [R=301,L,NE]',
    '</VirtualHost>',
  ];
}

function challengeLines(route: Route): string[] {
  if (route.kind === 'proxy') {
    return [
      '    ProxyPreserveHost on',
      `    ProxyPass ${CHALLENGE_PATH} ${route.url}${CHALLENGE_PATH}`,
    ];
  }
  const directory = join(route.path, CHALLENGE_PATH);
  return [
    `    Alias ${CHALLENGE_PATH} "${directory}"`,
    `    <Directory "${directory}">`,
    '        AllowOverride None',
    '        Options SymLinksIfOwnerMatch',
    '        Require all granted',
    '    </Directory>',
  ];
}
