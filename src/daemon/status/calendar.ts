// Each certificate's next renewal, by UTC day.
import type { CertStatus } from '../../reconcile/engine.js';
import { DAY } from '../../system/time.js';
import { counted, figure, markup, type Markup } from './markup.js';
import { linkTo, renewalDayOf, tally, type View } from './view.js';

/** A 90-day certificate is renewed within 60 days, whichever day of the week it is now. */
const WEEKS = 10;
const SHADES = 3;
const WEEKDAYS = ['Mon', 'Tue', 'Wed', 'Thu', 'Fri', 'Sat', 'Sun'];
const MONTHS = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec'];

const dayOf = (time: number): string => new Date(time).toISOString().slice(0, 10);

export function calendar(certs: CertStatus[], now: number, view: View): Markup {
  const counts = tally(certs.map(renewalDayOf));
  const today = dayOf(now);
  const monday = now - ((new Date(now).getUTCDay() + 6) % 7) * DAY;
  const times = Array.from({ length: WEEKS * 7 }, (_, index) => monday + index * DAY);
  const coming = times.map(dayOf).filter((day) => day >= today);
  const perDay = coming.map((day) => counts.get(day) ?? 0);
  const busiest = Math.max(...perDay);
  const lastDay = coming.at(-1) ?? today;
  const later = [...counts].reduce((sum, [day, count]) => (day > lastDay ? sum + count : sum), 0);
  const dueNow = certs.length - later - perDay.reduce((sum, count) => sum + count);

  function cell(time: number): Markup {
    const [day, date] = [dayOf(time), new Date(time)];
    const month = (day === today || date.getUTCDate() === 1) && MONTHS[date.getUTCMonth()];
    const label = markup`<small>${month ? markup`<b>${month} ${date.getUTCDate()}</b>` : date.getUTCDate()}</small>`;
    if (day < today) return markup`<td class="past">${label}</td>`;
    const count = counts.get(day) ?? 0;
    const current = day === today && markup` aria-current="date"`;
    if (count === 0) return markup`<td${current}>${label}</td>`;
    const shade = `shade${String(Math.ceil((count / busiest) * SHADES))}`;
    const title = `${counted(count, 'renewal')} on ${day}`;
    return markup`<td class="${shade}${day === view.day && ' chosen'}"${current}><a href="${linkTo({ day })}" title="${title}" aria-label="${title}">${label}${count}</a></td>`;
  }

  const weeks = Array.from({ length: WEEKS }, (_, week) => times.slice(week * 7, week * 7 + 7));
  const outside = [
    dueNow > 0 && `${figure(dueNow)} due now`,
    later > 0 && `${figure(later)} later`,
  ];
  return markup`<section id="calendar"><h2>Coming renewals</h2><div class="panel">
<table><thead><tr>${WEEKDAYS.map((name) => markup`<th scope="col">${name}</th>`)}</tr></thead>
<tbody>${weeks.map((week) => markup`<tr>${week.map(cell)}</tr>`)}</tbody></table>
<p class="facts quiet"><span>${outside.filter(Boolean).join(' · ')}</span><span>days in UTC</span></p></div></section>`;
}
