import * as v from 'valibot';

/** The collection of challenges that are being validated, by certificate name. */
export const CHALLENGES = 'challenges';

// Tokens become file names on the hosts that read this.
const announcementSchema = v.object({
  nonce: v.pipe(v.string(), v.regex(/^[\w-]{1,64}$/)),
  hostId: v.string(),
  /** Reached only if the ordering host died, and no other took over. */
  expiresAt: v.number(),
  challenges: v.array(
    v.object({
      type: v.picklist(['http-01', 'dns-01', 'tls-alpn-01']),
      domain: v.pipe(v.string(), v.regex(/^[\w*.:-]{1,255}$/)),
      token: v.pipe(v.string(), v.regex(/^[\w-]{1,255}$/)),
      keyAuthorization: v.pipe(v.string(), v.regex(/^[\w-]+\.[\w-]+$/)),
    }),
  ),
});

export type Announcement = v.InferOutput<typeof announcementSchema>;

export function parseAnnouncement(value: unknown): Announcement | undefined {
  const parsed = v.safeParse(announcementSchema, value);
  return parsed.success ? parsed.output : undefined;
}

/** A daemon's reply travels as a notice: `answer/NONCE/ready`, or an error code for `ready`. */
export const READY = 'ready';
export const answerPrefix = (nonce: string): string => `answer/${nonce}/`;
