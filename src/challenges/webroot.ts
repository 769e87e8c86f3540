import { unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { HeldDirectory } from '../live/directory.js';
import { atMost } from '../system/descriptors.js';
import { CertkeepError, printable } from '../system/errors.js';
import { ifExists, isMissing, writeFileAtomic } from '../system/files.js';
import { createLimiter, finishAll } from '../system/retry.js';
import type { Method } from './method.js';
import type { Challenge } from './solver.js';

const PARALLEL_WRITES = 8;
/** Each order in here holds its directories open, and a file for each write. */
const orders = createLimiter(atMost(8));

/** The token comes from the CA, and here it becomes part of a path. */
function fileNameOf({ token }: Challenge): string {
  if (/^[\w-]{1,255}$/.test(token)) return token;
  const cause = `the CA's token "${printable(token, 80)}" is not safe as a file name`;
  throw new CertkeepError('challenge-token-invalid', cause, {
    hint: 'Check that `server` is the directory URL of an ACME CA.',
  });
}

/** HTTP-01 (RFC 8555 section 8.3) through files that a running web server hands out. */
export function webrootMethod(webroot: string): Method {
  const path = join(webroot, '.well-known', 'acme-challenge');
  const useDirectory = (
    options: { create: boolean },
    work: (directory: HeldDirectory) => Promise<void>,
  ) => orders(async () => HeldDirectory.walk(path, options).use(work));
  return {
    async present(challenges) {
      const limit = createLimiter(PARALLEL_WRITES);
      const write = (directory: HeldDirectory, challenge: Challenge): Promise<void> =>
        writeFileAtomic(directory.at(fileNameOf(challenge)), challenge.keyAuthorization, {
          mode: 0o644,
        });
      await useDirectory({ create: true }, (directory) =>
        finishAll(challenges.map((challenge) => limit(() => write(directory, challenge)))),
      );
    },
    async cleanUp(challenges) {
      try {
        await useDirectory({ create: false }, (directory) =>
          finishAll(
            challenges.map(async (each) => ifExists(unlink(directory.at(fileNameOf(each))))),
          ),
        );
      } catch (error) {
        if (!isMissing(error)) throw error;
      }
    },
  };
}
