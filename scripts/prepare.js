// npm runs this before it packs, and when it installs certkeep from a git URL.
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, build, installDependencies } from './setup.js';

/**
 * `npm install -g git+…` runs a second npm in a temporary clone to fetch the build tools. That one
 * inherits -g, so it fetches nothing and links the clone into the place where the first is about to
 * unpack. The link would dangle once the clone is gone, so the empty directory is put back.
 */
function undoLinkToTemporaryClone() {
  const { _PACOTE_NO_PREPARE_: inTemporaryClone, npm_config_global_prefix: prefix } = process.env;
  if (!inTemporaryClone || !prefix) return;
  const place = join(prefix, 'lib/node_modules/certkeep');
  if (!existsSync(place) || !lstatSync(place).isSymbolicLink()) return;
  if (realpathSync(place) !== realpathSync(ROOT)) return;
  unlinkSync(place);
  mkdirSync(place);
}

installDependencies();
build('--release');
undoLinkToTemporaryClone();
