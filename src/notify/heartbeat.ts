// A GET that stops when something is wrong, or when certkeep is dead and can tell no one.
import type { Config } from '../config/settings.js';
import type { Context } from '../system/context.js';
import { CertkeepError, printable, toCertkeepError } from '../system/errors.js';
import { MINUTE, SECOND } from '../system/time.js';

type Heartbeat = NonNullable<Config['heartbeat']>;

const INTERVAL_MS = 5 * MINUTE;
/** One beat that is lost, or that meets a reload, must not make the next one late by much. */
const AFTER_FAILURE_MS = 30 * SECOND;
const WHILE_UNWELL_MS = 5 * SECOND;

export async function heartbeatUrlOf(heartbeat: Heartbeat, context: Context): Promise<string> {
  if ('url' in heartbeat) return heartbeat.url;
  const { readSecret } = await import('../secrets/secrets.js');
  const { isWebUrl } = await import('../config/values.js');
  const url = (await readSecret(heartbeat.file, context)).trim();
  if (isWebUrl(url)) return url;
  const message = `${printable(heartbeat.file)} holds no http or https URL`;
  const hint = "Write the heartbeat's URL there, and nothing else.";
  throw new CertkeepError('heartbeat-failed', message, { hint });
}

/** Resolves with whether it was taken. It logs why not, and never rejects. */
export async function beat(heartbeat: Heartbeat, context: Context): Promise<boolean> {
  const http = (await import('../system/http.js')).createHttpClient();
  try {
    const url = await heartbeatUrlOf(heartbeat, context);
    const { status } = await http.request({ url, signal: context.signal, timeoutMs: 10 * SECOND });
    if (status >= 200 && status < 300) return true;
    const message = `${new URL(url).host} answered HTTP ${String(status)}`;
    throw new CertkeepError('heartbeat-failed', message, { hint: "Check the heartbeat's URL." });
  } catch (error) {
    const { message, hint } = toCertkeepError(error);
    if (!context.signal.aborted) {
      context.log.warn(`the heartbeat was not sent: ${message}`, {
        code: 'heartbeat-failed',
        hint,
      });
    }
    return false;
  } finally {
    http.close();
  }
}

/** For the daemon, which calls the result each second. */
export function createPulse(isWell: () => boolean, context: Context) {
  let nextAt = 0;
  let failures = 0;
  return async (heartbeat: Heartbeat): Promise<void> => {
    const now = context.clock.now();
    // A longer wait was planned before the clock was set back.
    if (now < nextAt && nextAt <= now + INTERVAL_MS) return;
    const well = isWell();
    nextAt = now + (well ? INTERVAL_MS : WHILE_UNWELL_MS);
    if (!well) return;
    failures = (await beat(heartbeat, context)) ? 0 : failures + 1;
    if (failures > 0) nextAt = now + Math.min(AFTER_FAILURE_MS * failures, INTERVAL_MS);
  };
}
