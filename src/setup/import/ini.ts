/** Values by key, by section; the lines before any heading are in the section "". */
export type Ini = Map<string, Map<string, string>>;

function unquote(value: string): string {
  const quoted = /^("""|'''|"|')(.*)\1\s*(#.*)?$/s.exec(value);
  return quoted ? (quoted[2] ?? '') : (value.split('#')[0] ?? '').trim();
}

/** Reads the ConfigObj files that certbot writes. A nested section stands under its own name. */
export function parseIni(text: string): Ini {
  let section = new Map<string, string>();
  const ini: Ini = new Map([['', section]]);
  const lines = text.split(/\r?\n/).values();
  for (const raw of lines) {
    const line = raw.trim();
    const equals = line.indexOf('=');
    if (line.startsWith('[')) {
      section = new Map();
      ini.set(line.replace(/[[\]]/g, '').trim(), section);
    } else if (equals > 0 && !line.startsWith('#')) {
      let value = line.slice(equals + 1).trim();
      const fence = /^("""|''')/.exec(value)?.[0];
      while (fence && !value.includes(fence, 3)) value += `\n${lines.next().value ?? fence}`;
      section.set(unquote(line.slice(0, equals).trim()), unquote(value));
    }
  }
  return ini;
}

/**
 * Reads cli.ini, which is ConfigArgParse's and not ConfigObj's: `=`, `:` or a space ends a name, a
 * flag needs no value, and a comment begins only after a space. Names come with underscores.
 */
export function parseCliIni(text: string): Map<string, string> {
  const values = new Map<string, string>();
  for (const line of text.split('\n').map((each) => each.trim())) {
    const [head, name] = /^(?:--)?(\w[^\s:=]*)\s*[:=]?/.exec(line) ?? [];
    if (head === undefined || name === undefined) continue;
    const rest = line.slice(head.length).trim();
    const quoted = /^(["'])(.*?)\1(?:\s+[;#].*)?$/.exec(rest)?.[2];
    values.set(name.replaceAll('-', '_'), quoted ?? (rest.split(/(?:^|\s)[;#]/)[0] ?? '').trim());
  }
  return values;
}
