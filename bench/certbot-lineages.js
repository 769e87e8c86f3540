import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const FILES = ['cert', 'chain', 'fullchain', 'privkey'];

/** Files one certificate under more names, which spares certbot minutes of ordering. */
export function copyLineage(directory, original, names) {
  const at = (...parts) => join(directory, 'config', ...parts);
  const settings = readFileSync(at('renewal', `${original}.conf`), 'utf8');
  for (const name of names) {
    cpSync(at('archive', original), at('archive', name), { recursive: true });
    mkdirSync(at('live', name));
    for (const file of FILES) {
      symlinkSync(`../../archive/${name}/${file}1.pem`, at('live', name, `${file}.pem`));
    }
    writeFileSync(at('renewal', `${name}.conf`), settings.replaceAll(`/${original}`, `/${name}`));
  }
}
