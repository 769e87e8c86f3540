import { dataOf, lineIndex, type YamlData, type YamlText } from './data.js';
import { ConfigError } from './problems.js';
import { MAX_PART_LENGTH, readQuickly, Unusual, type PartReader } from './quick.js';

function tryQuickly(source: YamlText, readPart?: PartReader): YamlData | Unusual {
  try {
    return dataOf(source, (walk) => readQuickly(walk, readPart));
  } catch (error) {
    if (error instanceof Unusual) return error;
    throw error;
  }
}

/**
 * Reads a text the cheapest way that works: by the quick reader alone, then with the full parser
 * for its unusual entries, and last by the full parser alone.
 */
export async function readYaml(source: YamlText): Promise<YamlData> {
  const alone = tryQuickly(source);
  if (!(alone instanceof Unusual)) return alone;

  const full = await import('./full.js');
  const { file, text } = source;
  let wrongPart: { base: number; error: ConfigError } | undefined;
  const helped = tryQuickly(source, (walk, part, base, map) => {
    const result = full.readPart(walk, part, base, map);
    wrongPart = result instanceof ConfigError ? { base, error: result } : undefined;
    return result === true;
  });
  if (!(helped instanceof Unusual)) return helped;

  const lineAt = lineIndex(text);
  // A short text is parsed whole even so, to report all of its mistakes together.
  if (wrongPart && text.length > MAX_PART_LENGTH) {
    const above = lineAt(wrongPart.base) - 1;
    const { problems } = wrongPart.error;
    throw new ConfigError(problems.map((each) => ({ ...each, line: each.line + above })));
  }
  try {
    return full.readData(full.parseYaml(text, file));
  } catch (error) {
    if (!(error instanceof full.HeapError)) throw error;
    throw new full.HeapError(`${file}:${lineAt(helped.offset)}`);
  }
}
