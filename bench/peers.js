import { execFileSync } from 'node:child_process';
import { fetchNewerCaddy } from '../pebble/conda.js';
import { fetchNewerLego } from '../pebble/newer.js';
import { findProgram, locate } from '../pebble/programs.js';

const PEERS = {
  lego: { fetchNewer: fetchNewerLego, askVersion: '--version' },
  caddy: { fetchNewer: fetchNewerCaddy, askVersion: 'version' },
};
const chosen = new Map();

/** The program to run as a peer: the current one if it can be had. Its version is printed once. */
export function peer(name) {
  if (!chosen.has(name)) {
    const { fetchNewer, askVersion } = PEERS[name];
    const newer = `newer-${name}`;
    if (!locate(newer)) fetchNewer();
    chosen.set(name, locate(newer) ? newer : name);
    const output = execFileSync(findProgram(chosen.get(name)).path, [askVersion]);
    console.log(`Peer: ${name} ${/\d+\.\d+\.\d+/.exec(output)?.[0] ?? 'of unknown version'}`);
  }
  return chosen.get(name);
}
