import { CST, Lexer } from 'yaml';
import { checkEntries, MAX_CERTS } from './problems.js';

/** An open mapping or list. One in braces or brackets has no indentation. */
interface Level {
  kind: 'mapping' | 'list';
  indent?: number;
  count: number;
}

function countInBlock(levels: Level[], kind: Level['kind'], indent: number): void {
  // A key's list may stand at the key's own indentation, and ends at the next key.
  const hasEnded = ({ kind: open, indent: own = 0 }: Level): boolean =>
    own > indent || (own === indent && open === 'list' && kind === 'mapping');
  for (let top = levels.at(-1); top && hasEnded(top); top = levels.at(-1)) levels.pop();
  const top = levels.at(-1);
  if (top?.indent === indent && top.kind === kind) checkEntries(++top.count, kind);
  else levels.push({ kind, indent, count: 1 });
}

/** Each entry takes a line or a comma. */
function mayBeTooLong(text: string): boolean {
  const separator = /[\n,]/g;
  let count = 0;
  while (count < MAX_CERTS && separator.test(text)) count++;
  return count === MAX_CERTS;
}

/**
 * Refuses a mapping or list that is over the limit from its lexemes alone, which takes no memory.
 * The parser would need a hundred times the text's size to get that far.
 */
export function checkSize(text: string, maxDepth: number): void {
  if (!mayBeTooLong(text)) return;
  const block: Level[] = [];
  const flow: Level[] = [];
  let [indent, isIndenting, isScalar, isEntryDue] = [0, true, false, false];
  for (const lexeme of new Lexer().lex(text)) {
    const type: CST.TokenType | null = isScalar ? null : CST.tokenType(lexeme);
    // A block scalar takes its last line break with it.
    if (type === 'newline' || (isScalar && lexeme.endsWith('\n'))) {
      [indent, isIndenting] = [0, true];
    } else if (isIndenting && (type === 'space' || type === 'seq-item-ind')) {
      if (type === 'seq-item-ind') countInBlock(block, 'list', indent);
      indent += lexeme.length;
    } else if (type !== 'doc-mode' && type !== 'scalar' && lexeme !== '') isIndenting = false;
    isScalar = type === 'scalar';
    if (type === 'newline' || type === 'space' || type === 'comment') continue;

    const open = flow.at(-1);
    if (type === 'flow-map-end' || type === 'flow-seq-end') flow.pop();
    else if (open && isEntryDue) checkEntries(++open.count, open.kind);
    else if (!open && type === 'map-value-ind') countInBlock(block, 'mapping', indent);
    const opens = type === 'flow-map-start' || type === 'flow-seq-start';
    if (opens) flow.push({ kind: type === 'flow-map-start' ? 'mapping' : 'list', count: 0 });
    isEntryDue = opens || type === 'comma';
    // The parser stops at these two, and names the line.
    if (type === 'flow-error-end' || block.length + flow.length > maxDepth) return;
  }
}
