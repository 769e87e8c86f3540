// HTML in which all text is escaped, and the few phrases that every part of the page uses.
import { formatDuration, formatTime } from '../../system/time.js';

/** Markup that is known to be safe. Only `markup` makes it, and that escapes all other text. */
export interface Markup {
  source: string;
}
/** What is false, null or undefined is left out. */
export type Piece = string | number | Markup | false | null | undefined | Piece[];

const LONGEST_TEXT = 2000;

/** Format characters go too: some of them turn the text that follows around. */
function escape(text: string): string {
  return text
    .replace(/(?!\n)[\p{Cc}\p{Cf}]/gu, ' ')
    .replace(/[&<>"']/g, (char) => `&#${String(char.charCodeAt(0))};`);
}

function render(piece: Piece): string {
  if (piece === false || piece === null || piece === undefined) return '';
  if (Array.isArray(piece)) return piece.map(render).join('');
  return typeof piece === 'object' ? piece.source : escape(String(piece));
}

export function markup(literals: TemplateStringsArray, ...pieces: Piece[]): Markup {
  return { source: String.raw({ raw: literals }, ...pieces.map(render)) };
}

/** A message or a hint, in which commands and options stand between backticks. */
export function prose(text: string): Markup {
  const cut = text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text;
  const parts = cut
    .split(/`([^`]+)`/)
    .map((part, i) => (i % 2 ? markup`<kbd>${part}</kbd>` : part));
  return markup`<span class="prose">${parts}</span>`;
}

export function nextStep(hint: string | null | undefined): Piece {
  return hint && markup`<p class="step"><b>Next step:</b> ${prose(hint)}</p>`;
}

/** "10,000". `toLocaleString` would load megabytes of locale data for this. */
export const figure = (count: number): string => String(count).replace(/\B(?=(\d{3})+$)/g, ',');

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${figure(count)} ${count === 1 ? one : many}`;
}

/** "a, b and 3 more" */
export function someOf(names: string[], most: number): string {
  const more = names.length > most ? ` and ${figure(names.length - most)} more` : '';
  return names.slice(0, most).join(', ') + more;
}

/** "in 3 days" or "3 days ago", with the exact time under the pointer. */
export function when(at: string | number, now: number): Markup {
  const time = new Date(at).getTime();
  const span = formatDuration(Math.abs(time - now));
  return markup`<span class="when" title="${formatTime(time)}">${time > now ? `in ${span}` : `${span} ago`}</span>`;
}
