import { isIP } from 'node:net';
import { join } from 'node:path';
import {
  CHALLENGE_PATH,
  challengePart,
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

export const apache: Snippet = (cert, all) => {
  const hosts = plainHosts(cert, all);
  const proxies = hosts.some(({ route }) => route?.kind === 'proxy');
  return [
    `# Needs the modules ssl, rewrite${proxies ? ', proxy_http' : ''} and alias. In certs.yaml:`,
    '#   reloadServices: [apache2]',
    OWN_HOST,
    '<VirtualHost *:443>',
    ...nameLines(cert.domains),
    ...tlsLines(cert, all),
    '',
    OWN_SETTINGS,
    '</VirtualHost>',
    ...(hosts.length > 0 ? hosts.flatMap(plainHost) : ['', PORT_80_TAKEN]),
  ];
};

const tlsLines: Snippet = (cert) => [
  '    SSLEngine on',
  `    SSLCertificateFile "${livePath(cert, 'fullchain.pem')}"`,
  `    SSLCertificateKeyFile "${livePath(cert, 'key.pem')}"`,
];

const CHALLENGE_PATTERN = `^${CHALLENGE_PATH.replace('.', '\\.')}`;

/** A site's own rewrites and proxying would come before an alias. */
function exemptions(route: Route): string[] {
  const ifModule = (name: string, line: string): string[] => [
    `    <IfModule ${name}_module>`,
    `        ${line}`,
    '    </IfModule>',
  ];
  return [
    ...ifModule('rewrite', `RewriteRule ${CHALLENGE_PATTERN} - [L]`),
    ...(route.kind === 'webroot' ? ifModule('proxy', `ProxyPass ${CHALLENGE_PATH} !`) : []),
  ];
}

export const apacheParts: Parts = {
  tls: tlsLines,
  challenge: challengePart((route) => [...challengeLines(route), ...exemptions(route)]),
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

function plainHost({ names, route }: PlainHost): string[] {
  return [
    '',
    '<VirtualHost *:80>',
    ...nameLines(names),
    ...(route ? challengeLines(route) : [NO_ROUTE]),
    '    RewriteEngine on',
    `    RewriteCond %{REQUEST_URI} !${CHALLENGE_PATTERN}`,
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
