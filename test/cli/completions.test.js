import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { findProgram, packageFile } from '../../pebble/servers.js';
import { certkeep, tempDir } from '../support/cli.js';

async function scriptFor(shell) {
  const path = join(tempDir(), 'script');
  writeFileSync(path, (await certkeep(['completions', shell])).stdout);
  return path;
}

function runShell(shell, args) {
  const home = tempDir();
  const env = { PATH: process.env.PATH, HOME: home, TERM: 'dumb' };
  const options = { env, cwd: home, encoding: 'utf8', timeout: 60_000 };
  return execFileSync(findProgram(shell).path, args, options);
}

describe.each([
  ['certkeep -c x.yaml reg', 'regenerate'],
  ['certkeep issue --dr', '--dry-run'],
  ['certkeep --json account ro', 'rotate-key'],
])('"%s" is completed to %s', (line, word) => {
  test('by bash', async () => {
    const ask = `source ${await scriptFor('bash')}
      COMP_WORDS=(${line}); COMP_CWORD=${line.split(' ').length - 1}; _certkeep
      echo "\${COMPREPLY[@]}"`;
    expect(runShell('bash', ['-c', ask])).toBe(`${word}\n`);
  });

  test('by fish', async () => {
    const ask = `set -a fish_function_path ${packageFile('/usr/share/fish/functions')}
      function certkeep; end
      source ${await scriptFor('fish')}
      complete -C '${line}'`;
    expect(runShell('fish', ['-c', ask]).split(/\s/)[0]).toBe(word);
  });

  // zsh completes only at a terminal, so a second zsh types the line, a tab and a return.
  test('by zsh', async () => {
    const paths = `module_path+=(${packageFile('/usr/lib')}/*/zsh/$ZSH_VERSION(N))
      fpath+=(${packageFile('/usr/share/zsh/functions')}/**/*(N/))`;
    const home = tempDir();
    writeFileSync(join(home, '.zshenv'), paths);
    writeFileSync(
      join(home, '.zshrc'),
      `autoload -U compinit && compinit -u -D
      source ${await scriptFor('zsh')}
      certkeep() { print -r -- "ran: $* :end" }
      PS1='ready>'`,
    );
    const ask = `${paths}
      zmodload zsh/zpty
      zpty typed ZDOTDIR=${home} ${findProgram('zsh').path} -d -i
      zpty -r typed seen '*ready>*'
      zpty -w typed $'${line}\\t'
      zpty -r typed seen '*ran:*:end*'
      print -r -- $seen`;
    expect(runShell('zsh', ['-f', '-c', ask])).toContain(` ${word} :end`);
  });
});
