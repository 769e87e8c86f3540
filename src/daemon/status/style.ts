export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --card: #fff; --text: #1b2028; --quiet: #555e6b; --line: #dde1e7; --soft: #eef0f4;
  --good: #17733f; --watch: #8a5700; --bad: #b82323; --link: #1a55b0; --tone: var(--quiet);
  --shade1: #e3edfc; --shade2: #c9dcf9; --shade3: #a5c5f5;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #111419; --card: #1b2028; --text: #e8ebf0; --quiet: #a0a9b6; --line: #343c48; --soft: #252c36;
    --good: #5fcf8e; --watch: #efb84f; --bad: #ff8b85; --link: #8db8ff;
    --shade1: #21324c; --shade2: #26436e; --shade3: #2b5799;
  }
}
* { box-sizing: border-box; margin: 0; }
body {
  max-width: 82rem; margin: auto; padding: 1.25rem 1rem; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; font-variant-numeric: tabular-nums;
}
.good { --tone: var(--good); }
.watch { --tone: var(--watch); }
.bad { --tone: var(--bad); }
a { color: var(--link); }
.tile, .chip, .pager a, #calendar a { color: inherit; text-decoration: none; }
a.name { color: inherit; text-decoration-color: var(--line); text-underline-offset: .2em; }
a.name:hover { color: var(--link); text-decoration-color: currentcolor; }
b { font-weight: 600; }
code, kbd { font: .9em ui-monospace, monospace; }
kbd { padding: .05em .3em; border-radius: 3px; background: var(--soft); }
header { margin-bottom: 1rem; }
h1 { margin-top: .4rem; font-size: 1.6rem; line-height: 1.25; }
h1::before {
  content: ""; display: inline-block; width: .6em; height: .6em; margin: 0 .4em .05em 0;
  border-radius: 50%; background: var(--tone);
}
h2 { margin-bottom: .5rem; font-size: 1rem; }
h2 small { margin-left: .3rem; }
h3 { font-size: .95rem; }
section, footer { margin-top: 1.25rem; scroll-margin-top: .75rem; }
.quiet, h2 small, thead th, dt, summary { color: var(--quiet); font-size: .8125rem; font-weight: 400; }
.facts { display: flex; flex-wrap: wrap; justify-content: space-between; align-items: baseline; gap: 0 1rem; }
article .facts > :last-child { margin-left: auto; }
.state { color: var(--tone); font-weight: 600; }
.prose { white-space: pre-line; }
.when { white-space: nowrap; }
.columns { display: grid; grid-template-columns: minmax(0, 1fr) 23rem; gap: 1.5rem; }
aside section:first-child { margin-top: 0; }
article, .banner, .panel, .tile, .chip, .pager a, input, button {
  border: 1px solid var(--line); border-radius: 6px; background: var(--card);
}
.tile:hover, .chip:hover, .pager a:hover, button:hover { border-color: var(--link); }
[aria-current="true"], .chosen, #calendar a:hover { outline: 2px solid var(--link); outline-offset: -1px; }

.tiles { display: grid; grid-template-columns: repeat(3, 1fr); gap: .5rem; margin-bottom: .6rem; }
.tile { padding: .6rem 1rem; color: var(--quiet); }
.tile b { display: block; color: var(--tone); font-size: 1.6rem; line-height: 1.2; white-space: nowrap; }
.chips { display: flex; flex-wrap: wrap; align-items: baseline; gap: .3rem; margin-top: .3rem; padding-left: 3.3rem; }
.chips > span { width: 3rem; margin-left: -3.3rem; white-space: nowrap; }
.chip { padding: .15rem .6rem; border-radius: 1rem; font-size: .8125rem; }
form { display: grid; grid-template-columns: minmax(0, 1fr) auto; gap: .5rem; margin-top: .9rem; }
input, button { padding: .4rem .8rem; color: inherit; font: inherit; }
::placeholder { color: var(--quiet); }
button { cursor: pointer; }
.jump { display: none; margin-top: .6rem; }
#found { grid-column: 1 / -1; }

article, .banner { margin-bottom: .5rem; padding: .75rem 1rem; border-left: 4px solid var(--tone); }
.banner:has(+ :not(.banner)) { margin-bottom: 1rem; }
article { display: grid; grid-template-columns: 1fr 1fr; gap: 0 1.5rem; }
.tag {
  display: inline-block; padding: 0 .45rem; border: 1px solid; border-radius: 1rem; color: var(--tone);
  font-size: .75rem; font-weight: 400; vertical-align: .05em;
}
.good .tag { color: var(--watch); }
.bar { position: relative; height: .5rem; margin: .35rem 0; border-radius: 4px; background: var(--line); }
.left { position: absolute; inset: 0 0 0 auto; border-radius: 4px; background: var(--tone); }
.renewal { position: absolute; inset: -.2rem auto; width: 2px; background: var(--text); }
dl { grid-column: 1 / -1; }
.note {
  display: grid; grid-template-columns: 5.5rem minmax(0, 1fr); align-items: baseline;
  margin-top: .5rem; padding-top: .5rem; border-top: 1px solid var(--line);
}
.problem code { color: var(--tone); }
.step { margin: .25rem 0; padding: .25rem .6rem; border-radius: 4px; background: var(--soft); }
.step kbd { background: var(--card); }

table { width: 100%; border-collapse: collapse; }
#healthy :is(th, td) { padding: .3rem .75rem; text-align: left; white-space: nowrap; }
#healthy tbody tr { border-top: 1px solid var(--line); }
#healthy tbody tr:hover { background: var(--soft); }
#healthy tbody th { width: 100%; font-weight: 400; white-space: normal; }
#healthy tbody th .quiet { white-space: nowrap; }
.life .bar { width: 6rem; height: .375rem; }
.pager { display: flex; flex-wrap: wrap; justify-content: center; align-items: baseline; gap: .3rem; margin-top: .6rem; }
.pager :is(a, b) { padding: .3rem .7rem; }

#calendar .panel { padding: .5rem; }
#calendar table { table-layout: fixed; border-collapse: separate; border-spacing: 2px; }
#calendar td {
  height: 2.4rem; padding: 0; border-radius: 4px; background: var(--page); vertical-align: top;
  font-size: .8125rem; font-weight: 600; line-height: 1.3; text-align: center; white-space: nowrap;
}
#calendar a { display: block; height: 2.4rem; border-radius: 4px; }
#calendar small { display: block; padding: .1rem .2rem 0; color: var(--quiet); font-size: .65rem; font-weight: 400; text-align: left; }
#calendar :is(a small, small b) { color: var(--text); }
#calendar .past { background: none; }
#calendar .shade1 { background: var(--shade1); }
#calendar .shade2 { background: var(--shade2); }
#calendar .shade3 { background: var(--shade3); }
#calendar [aria-current] { box-shadow: inset 0 0 0 1px var(--text); }
#calendar .facts { padding: .3rem .2rem 0; }
#history ol { padding: 0; list-style: none; }
#history :is(li, summary, .panel > p) { padding: .45rem .75rem; }
#history :is(li, summary) { border-bottom: 1px solid var(--line); }
#history .name { display: inline-block; }
#history .facts { flex-wrap: nowrap; }
summary { cursor: pointer; }

@media (max-width: 68rem) {
  .columns { grid-template-columns: minmax(0, 1fr); gap: 1.25rem; }
  .jump { display: block; }
}
@media (max-width: 44rem) {
  body { padding: 1rem .75rem; }
  h1 { font-size: 1.25rem; }
  article, .note { grid-template-columns: minmax(0, 1fr); }
  article > div + div { margin-top: .4rem; }
  article, .banner { padding: .6rem .75rem; }
  .tile { padding: .5rem; font-size: .75rem; }
  .tile b { font-size: 1.25rem; }
  .chips { padding-left: 0; }
  .chips > span { margin-left: 0; }
  input { font-size: 1rem; }
  article .facts.quiet { gap: 0 .5rem; font-size: .75rem; }
  .wide { display: none; }
  #calendar .panel { padding: .25rem; }
  #calendar small { padding-inline: .1rem; font-size: .6rem; }
}
@media (max-width: 28rem) {
  #healthy .expiry { display: none; }
  #healthy :is(th, td) { padding-inline: .5rem .3rem; }
  #history .facts { gap: .4rem; }
  #history .facts .quiet { font-size: .75rem; }
}
`;
