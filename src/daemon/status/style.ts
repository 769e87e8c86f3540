export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --card: #fff; --text: #1b2028; --quiet: #59626f; --line: #dde1e7;
  --good: #17733f; --watch: #8a5700; --bad: #b82323;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #111419; --card: #1b2028; --text: #e8ebf0; --quiet: #a0a9b6; --line: #343c48;
    --good: #5fcf8e; --watch: #efb84f; --bad: #ff8b85;
  }
}
* { box-sizing: border-box; margin: 0; }
body {
  max-width: 62rem; margin: auto; padding: 1.5rem 1rem; background: var(--page); color: var(--text);
  font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere;
}
h1 { font-size: 1.5rem; }
h2 { font-size: 1rem; }
a { color: inherit; }
header { margin-bottom: 1rem; }
header p, footer, .quiet { color: var(--quiet); font-size: .875rem; }
footer { margin-top: 1rem; }
.good { --tone: var(--good); }
.watch { --tone: var(--watch); }
.bad { --tone: var(--bad); }
article, .banner {
  margin-bottom: .5rem; padding: .75rem 1rem; background: var(--card); border-radius: 6px;
  border: 1px solid var(--line); border-left: 4px solid var(--tone);
}
article { display: grid; grid-template-columns: 2fr 3fr; gap: .4rem 1.5rem; }
.facts { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 0 1rem; }
.state, .banner strong { color: var(--tone); font-weight: 600; }
.bar { position: relative; height: .5rem; margin: .4rem 0; border-radius: 4px; background: var(--line); }
.left { position: absolute; inset: 0 0 0 auto; border-radius: 4px; background: var(--tone); }
.renewal { position: absolute; top: -.25rem; width: 2px; height: 1rem; background: var(--text); }
.problem { grid-column: 1 / -1; padding-top: .4rem; border-top: 1px solid var(--line); }
.problem .quiet { display: block; }
code { color: var(--tone); font: .85rem ui-monospace, monospace; }
@media (max-width: 40rem) { article { grid-template-columns: 1fr; } }
`;
