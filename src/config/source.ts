import { sopsFormatOf } from '../secrets/sops/format.js';
import type { Context } from '../system/context.js';
import { asMapping } from './options.js';
import { plainLineFinder, readPlainYaml } from './plain-yaml.js';
import { placeIn, type Findings, type Place } from './problems.js';
import { decodeText } from './text.js';
import type { RawMap } from './yaml.js';

/** One config file, before any option is looked at. */
export interface Source {
  root: RawMap;
  place: Place;
}

async function parse(file: string, bytes: Buffer, findings: Findings, context: Context) {
  const text = decodeText(bytes, file);
  const format = sopsFormatOf(text);
  const plain = format ? undefined : readPlainYaml(text);
  if (plain) return { root: plain, place: placeIn(file, plainLineFinder(text), findings) };
  const { lineFinder, parseYaml, readData } = await import('./yaml.js');
  const yaml = format
    ? await (
        await import('../secrets/sops/decrypt.js')
      ).decryptConfig({ file, bytes, text, format }, context)
    : parseYaml(text, file);
  const place = placeIn(file, lineFinder(yaml), findings);
  return { root: asMapping(readData(yaml, findings), 'the config', place), place };
}

export async function readSource(
  file: string,
  bytes: Buffer,
  findings: Findings,
  context: Context,
): Promise<Source> {
  const { root, place } = await parse(file, bytes, findings, context);
  // As in Compose files, `x-` keys hold anchors. `$schema` is for editors.
  for (const key of root.keys()) if (key.startsWith('x-') || key === '$schema') root.delete(key);
  return { root, place };
}
