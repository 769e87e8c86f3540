import { describeTarget, send, type Message } from '../notify/targets.js';
import { printable, toCertkeepError, UsageError } from '../system/errors.js';
import { errorJson } from './batch.js';
import { paint } from './output.js';
import type { Flags, Session } from './session.js';

export async function run(session: Session, _args: string[], flags: Flags): Promise<number> {
  if (flags.test !== true) {
    throw new UsageError('bad-usage', 'notify needs --test', {
      hint: 'Run `certkeep notify --test` to send a test event to each target.',
    });
  }
  const { context } = session;
  const { notify, file } = await session.loadConfig();
  if (notify.length === 0) {
    throw new UsageError('bad-usage', `${printable(file)} has no target under notify`, {
      hint: 'Add a webhook, webhookFile, command or email there.',
    });
  }
  const message: Message = {
    event: 'test',
    cert: null,
    code: null,
    message: 'this is a test, and nothing is wrong',
    hint: null,
    notAfter: null,
    at: new Date(context.clock.now()).toISOString(),
  };
  const results = await Promise.all(
    notify.map(async (target) => ({
      target: describeTarget(target),
      error: await send(target, message, context).catch(toCertkeepError),
    })),
  );
  context.signal.throwIfAborted();
  if (session.json) {
    const targets = results.map(({ target, error }) => ({ target, error: errorJson(error) }));
    session.printJson({ targets });
  }
  for (const { target, error } of session.json ? [] : results) {
    const outcome = error ? `failed (${error.code})` : 'sent';
    session.print(`${target}: ${paint(outcome, error ? 'red' : 'green', process.stdout)}`);
    if (error) session.report(error);
  }
  return results.some(({ error }) => error) ? 1 : 0;
}
