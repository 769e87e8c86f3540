declare const CERTKEEP_VERSION: string | undefined;

/** The build fills it in from package.json. */
export const VERSION = typeof CERTKEEP_VERSION === 'string' ? CERTKEEP_VERSION : 'unbuilt';
