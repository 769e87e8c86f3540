import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../pebble/ports.js';
import { removeDirectory, serverDirectory, startProcess } from '../../pebble/processes.js';

/**
 * BIND as the primary of example.test, and as a resolver that follows that zone's delegations.
 * It asks every name server on its own port, from a loopback address, and is its own root hint.
 */
export async function startRecursiveBind(records) {
  const [port, directory] = [await freePort(), serverDirectory('resolver')];
  const write = (name, lines) => writeFileSync(join(directory, name), `${lines.join('\n')}\n`);
  write('hints', ['. 60 NS ns.example.test.', 'ns.example.test. 60 A 127.0.0.1']);
  write('zone', ['$TTL 1', '@ SOA ns admin 1 60 60 60 1', '@ NS ns', 'ns A 127.0.0.1', ...records]);
  write('named.conf', [
    `options { directory "${directory}"; pid-file none; session-keyfile none; notify no;`,
    `  port ${port}; listen-on { 127.0.0.1; }; query-source address 127.0.0.1;`,
    '  recursion yes; dnssec-validation no; };',
    'controls { };',
    'zone "." { type hint; file "hints"; };',
    'zone "example.test" { type primary; file "zone"; };',
  ]);
  const args = ['-g', '-4', '-n', '1', '-c', join(directory, 'named.conf')];
  const server = await startProcess('named', args, { ready: (text) => / running\n/.test(text) });
  return {
    port,
    address: `127.0.0.1:${port}`,
    output: server.output,
    async stop() {
      await server.stop();
      removeDirectory(directory);
    },
  };
}
