import { plan } from '../plan/plan.js';
import type { Context } from '../system/context.js';
import { formatTime } from '../system/time.js';
import { resolveOwnership } from '../system/users.js';
import type { JobOptions, Preview } from './engine-types.js';
import type { Snapshot } from './inspect.js';
import { statusOf } from './status.js';
import { filesInOrder } from './survey.js';

/** What a job would do now. Throws what would stop it before it began. */
export async function preview(
  state: Snapshot,
  options: JobOptions,
  context: Context,
): Promise<Preview> {
  const { cert, record } = state;
  if (state.csrError) throw state.csrError;
  await resolveOwnership(cert);
  const now = context.clock.now();
  const next = plan(cert, state, now, options);
  const steps: string[] = [];
  if (next.placeholder) steps.push('write a placeholder');
  else if (!(await filesInOrder(state, context))) steps.push('put its files right');
  if (record.staged) steps.push('install the certificate that an earlier run obtained');
  else if (next.adopt) steps.push('adopt the certificate in its directory');
  if (next.need && !record.staged) {
    const when = next.retryAt ? `wait until ${formatTime(next.retryAt)} to order` : 'order';
    steps.push(`${when} from ${cert.ca.server}, because ${next.need.reason}`);
  }
  if (next.deploy) steps.push('run its pending hooks');
  return {
    name: cert.name,
    order: next.order && !record.staged,
    steps,
    status: statusOf(state, now),
  };
}
