import { hash, timingSafeEqual } from 'node:crypto';
import { TokenwellError } from '../base/errors.js';

/** Takes a request's `authorization` header, and throws UNAUTHENTICATED unless it carries the token. */
export type TokenCheck = (authorizationHeader: string | undefined) => void;

const SCHEME = /^bearer +/i;

// Digests have one length, so the time taken shows neither the token's bytes nor its length.
const digest = (text: string) => hash('sha256', text, 'buffer');

/** Without a token, every request passes. */
export function createTokenCheck(token: string | undefined): TokenCheck {
  if (token === undefined) return () => {};
  const expected = digest(token);
  return (header) => {
    if (header === undefined || !SCHEME.test(header)) {
      throw new TokenwellError('UNAUTHENTICATED', 'a bearer token is required');
    }
    if (!timingSafeEqual(digest(header.replace(SCHEME, '')), expected)) {
      throw new TokenwellError('UNAUTHENTICATED', 'the bearer token is wrong');
    }
  };
}
