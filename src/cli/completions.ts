import { UsageError } from '../system/errors.js';
import { COMMANDS, GLOBAL_OPTIONS } from './commands.js';
import type { CommandSpec } from './commands.js';
import type { Session } from './session.js';

interface Option {
  /** With their dashes. */
  names: string[];
  value: string | undefined;
  description: string;
}

function parseOptions(options: CommandSpec['options']): Option[] {
  return options.map(({ flags, description }) => ({
    names: flags.split(/[, ]+/).filter((word) => word.startsWith('-')),
    value: /<(.+)>/.exec(flags)?.[1],
    description,
  }));
}

const GLOBALS = parseOptions([
  ...GLOBAL_OPTIONS,
  { flags: '-h, --help', description: 'show help' },
  { flags: '--version', description: 'print the version' },
]);

const takesPath = ({ value }: Option): boolean => value === 'file' || value === 'dir';
const namesOf = (options: Option[]): string[] => options.flatMap(({ names }) => names);
const quote = (text: string): string => `'${text.replaceAll("'", `'\\''`)}'`;

function bash(): string {
  const all = [...GLOBALS, ...COMMANDS.flatMap(({ options }) => parseOptions(options))];
  const withValue = [...new Set(namesOf(all.filter(({ value }) => value)))].join('|');
  const cases = COMMANDS.map(({ name, options, choices = [] }) => {
    const own = namesOf(parseOptions(options)).join(' ');
    return `    ${name}) options=${quote(own)} first=${quote(choices.join(' '))} ;;`;
  });
  return `_certkeep() {
  local word=\${COMP_WORDS[COMP_CWORD]} options= first= i
  local -a given=()
  COMPREPLY=()
  for ((i = 1; i < COMP_CWORD; i++)); do
    case \${COMP_WORDS[i]} in
      ${withValue})
        ((++i))
        [[ \${COMP_WORDS[i]} == = ]] && ((++i))
        ((i >= COMP_CWORD)) && return ;;
      -*) ;;
      *) given+=("\${COMP_WORDS[i]}") ;;
    esac
  done
  case \${given[0]-} in
    '') first=${quote(COMMANDS.map(({ name }) => name).join(' '))} ;;
${cases.join('\n')}
  esac
  if [[ $word == -* ]]; then
    COMPREPLY=($(compgen -W "$options ${namesOf(GLOBALS).join(' ')}" -- "$word"))
  elif ((\${#given[@]} < 2)); then
    COMPREPLY=($(compgen -W "$first" -- "$word"))
  fi
}
complete -o default -F _certkeep certkeep`;
}

function zshSpecs(options: Option[]): string[] {
  return options.flatMap((option) => {
    const help = option.description.replace(/[[\]:\\]/g, '\\$&');
    const value = option.value ? `:${option.value}:${takesPath(option) ? '_files' : ' '}` : '';
    return option.names.map((name) => quote(`${name}[${help}]${value}`));
  });
}

function zsh(): string {
  const cases = COMMANDS.map(({ name, options, choices }) => {
    const first = choices ? [quote(`1:argument:(${choices.join(' ')})`)] : [];
    const specs = [...zshSpecs(parseOptions(options)), ...first, "'*:argument:_default'"];
    return `    ${name}) _arguments $globals ${specs.join(' ')} ;;`;
  });
  return `#compdef certkeep
_certkeep() {
  local curcontext=$curcontext state state_descr line
  local -A opt_args
  local -a globals=(${zshSpecs(GLOBALS).join(' ')})
  local -a subcommands=(
${COMMANDS.map(({ name, summary }) => `    ${quote(`${name}:${summary}`)}`).join('\n')}
  )
  _arguments -C $globals '1:command:->command' '*::argument:->argument' && return
  [[ $state == command ]] && { _describe command subcommands; return }
  case $words[1] in
${cases.join('\n')}
  esac
}
if [[ $funcstack[1] == _certkeep ]]; then _certkeep "$@"; else compdef _certkeep certkeep; fi`;
}

function fishOption(option: Option): string {
  const names = option.names.map((name) => name.replace(/^--/, '-l ').replace(/^-(\w)$/, '-s $1'));
  const value = option.value ? [takesPath(option) ? '-r -F' : '-x'] : [];
  return [...names, ...value, '-d', quote(option.description)].join(' ');
}

function fish(): string {
  const seen = (words: string[]): string => `__fish_seen_subcommand_from ${words.join(' ')}`;
  const noCommand = quote(`not ${seen(COMMANDS.map(({ name }) => name))}`);
  const rules = COMMANDS.flatMap(({ name, summary, options, choices }) => [
    `-n $no_command -f -a ${name} -d ${quote(summary)}`,
    ...parseOptions(options).map((option) => `-n ${quote(seen([name]))} ${fishOption(option)}`),
    ...(choices
      ? [`-n '${seen([name])}; and not ${seen(choices)}' -f -a ${quote(choices.join(' '))}`]
      : []),
  ]);
  const lines = [...GLOBALS.map(fishOption), ...rules].map(
    (rule) => `complete -c certkeep ${rule}`,
  );
  return [`set -l no_command ${noCommand}`, ...lines].join('\n');
}

const SHELLS = new Map(Object.entries({ bash, zsh, fish }));

export function run(session: Session, [shell = '']: string[]): Promise<number> {
  const script = SHELLS.get(shell);
  if (!script) throw new UsageError('bad-usage', 'the shell must be bash, zsh or fish');
  session.print(script());
  return Promise.resolve(0);
}
