// What the schema's options are built from.
import * as v from 'valibot';
import { messageOf } from '../system/errors.js';

// No message repeats the value, which may have come out of an encrypted file.
export const anyText = v.string('must be a single value');
export const text = v.pipe(anyText, v.nonEmpty('must not be empty'));
export const flag = v.boolean('must be true or false');

export const mappingLike = (example: string): string => `must be a mapping, such as { ${example} }`;

/** The keys that are required, or else the first. */
function exampleOf(entries: v.ObjectEntries): string {
  const keys = Object.keys(entries);
  const required = keys.filter((key) => entries[key]?.type !== 'nullish');
  return (required.length > 0 ? required : keys.slice(0, 1)).map((key) => `${key}: …`).join(', ');
}

/** `kind` names the value in the reference, and tells the reader how to tidy it. */
export const kind = <S extends v.GenericSchema>(name: string, schema: S) =>
  v.pipe(schema, v.metadata({ kind: name }));
export const option = <S extends v.GenericSchema>(schema: S, description: string) =>
  v.pipe(v.nullish(schema), v.description(description));
export const list = <S extends v.GenericSchema>(item: S) => v.array(item, 'must be a list');
export const mapping = <E extends v.ObjectEntries>(entries: E) =>
  v.strictObject(entries, (issue) =>
    issue.path ? 'is required' : mappingLike(exampleOf(entries)),
  );
export const matching = (pattern: RegExp, message: string) =>
  v.pipe(anyText, v.regex(pattern, message));
export const oneOf = <const T extends readonly string[]>(words: T) =>
  v.picklist(words, `must be one of ${words.join(', ')}`);
export const between = (min: number, max: number) => {
  const message = `must be a number from ${min} to ${max}`;
  return v.pipe(v.number(message), v.minValue(min, message), v.maxValue(max, message));
};
export const parsed = <T>(parse: (value: string) => T) =>
  v.pipe(
    text,
    v.rawTransform<string, T>(({ dataset, addIssue, NEVER }) => {
      try {
        return parse(dataset.value);
      } catch (error) {
        addIssue({ message: messageOf(error) });
        return NEVER;
      }
    }),
  );
