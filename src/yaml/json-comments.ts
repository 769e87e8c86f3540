import { problemsOf, type YamlText } from './data.js';
import { ConfigError } from './problems.js';

/** The count is bounded because each turn of a group takes room on the stack. */
const JSON_TOKEN =
  /[\s{}[\],:]+|"[^"\\\n]*(?:\\.[^"\\\n]*){0,50000}"|-?\d[\d.eE+-]*|true|false|null/y;
/** Right after a colon, `//srv/www` is a path that YAML takes without quotes. */
const COMMENT = /\/[/*]\s|(?<!: *)\/[/*]/y;

/** YAML takes such a comment for part of the next key or value, and the error would be about that. */
export function refuseJsonComments({ file, text }: YamlText): void {
  if (!/^\s*[{/]/.test(text)) return;
  let offset = (JSON_TOKEN.lastIndex = 0);
  while (JSON_TOKEN.test(text)) offset = JSON_TOKEN.lastIndex;
  COMMENT.lastIndex = offset;
  if (!COMMENT.test(text)) return;
  const message = 'JSON has no comments: remove them, or write YAML, where they start with "#"';
  throw new ConfigError(problemsOf({ file, text, errors: [{ offset, message }] }));
}
