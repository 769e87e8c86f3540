import { setMaxListeners } from 'node:events';
import { Argument, Command, CommanderError } from 'commander';
import { errnoOf, UsageError } from '../system/errors.js';
import { VERSION } from '../system/version.js';
import { COMMANDS, GLOBAL_OPTIONS, type CommandSpec } from './commands.js';
import { createOutput } from './output.js';
import { openSession, type Flags } from './session.js';

/** Set by the build. */

const USAGE_HINT = 'Run certkeep --help to see the commands and options.';

/** Other clients' commands. They only point to ours, since the flags that come with them differ. */
const POINTERS = {
  renew: '"certkeep issue" renews what is due, and with --force what is not.',
  certonly: '"certkeep add DOMAIN --webroot DIR" gets a new certificate.',
  certificates: '"certkeep status" lists them, and "certkeep show NAME" describes one.',
  list: '"certkeep status" lists the certificates.',
  delete: '"certkeep remove NAME" takes one out of the config; --purge deletes its files too.',
};

/** The first signal lets jobs remove their challenges; a second one ends the process at once. */
function abortOnSignals(): AbortSignal {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    process.on(name, () => {
      if (controller.signal.aborted) process.exit(1);
      controller.abort();
    });
  }
  return controller.signal;
}

async function execute(spec: CommandSpec, args: string[], flags: Flags): Promise<number> {
  const session = openSession(flags, abortOnSignals());
  try {
    return await (await spec.load()).run(session, args, flags);
  } catch (error) {
    session.output.endProgress();
    session.report(error);
    return error instanceof UsageError ? 2 : 1;
  }
}

function addToList(value: string, earlier: string | undefined): string {
  return earlier === undefined ? value : `${earlier},${value}`;
}

function reportUsage({ code, message }: CommanderError): void {
  const cause = code === 'commander.help' ? 'no command is given' : message.replace(/^error: /, '');
  const { log } = createOutput({ json: true, verbose: false });
  log.error(cause, { code: 'bad-usage', hint: USAGE_HINT });
}

async function runCommandLine(): Promise<number> {
  let status = 0;
  const program = new Command('certkeep')
    .description('Keeps TLS certificates valid and in use.')
    .version(VERSION)
    .configureHelp({ showGlobalOptions: true })
    .exitOverride();
  // Commander's own words are for people; with --json its error is reported like any other.
  const json = process.argv.includes('--json');
  if (json) program.configureOutput({ writeErr: () => undefined });
  else program.showHelpAfterError(USAGE_HINT);
  for (const { flags, description } of GLOBAL_OPTIONS) program.option(flags, description);
  for (const spec of COMMANDS) {
    const command = program.command(spec.name).description(spec.summary);
    spec.arguments.forEach((name, index) => {
      const argument = new Argument(name);
      command.addArgument(index === 0 && spec.choices ? argument.choices(spec.choices) : argument);
    });
    for (const { flags, description, isList } of spec.options) {
      if (isList) command.option(flags, description, addToList);
      else command.option(flags, description);
    }
    command.action(async () => {
      status = await execute(spec, command.args, command.optsWithGlobals<Flags>());
    });
  }
  for (const [name, hint] of Object.entries(POINTERS)) {
    const command = program.command(name, { hidden: true }).helpOption(false);
    command
      .allowUnknownOption()
      .allowExcessArguments()
      .action(() => {
        const { log } = createOutput({ json, verbose: false });
        log.error(`certkeep has no command "${name}"`, { code: 'bad-usage', hint });
        status = 2;
      });
  }
  try {
    await program.parseAsync();
    return status;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return 0;
    if (json) reportUsage(error);
    return 2;
  }
}

/** What dist/certkeep.cjs calls. */
export async function main(): Promise<never> {
  // A reader that goes away, as `head` does, must not cut a renewal short.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error) => {
      if (errnoOf(error) !== 'EPIPE') process.exitCode = 1;
    });
  }

  const status = await runCommandLine();
  // A provider's module may leave a socket or timer behind, so exit once the output is written.
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))),
  );
  process.exit(status || process.exitCode);
}
