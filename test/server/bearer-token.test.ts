import { expect, test } from 'vitest';
import { createTokenCheck } from '../../src/server/bearer-token.js';

test.each(['Bearer s3cret', 'bearer  s3cret'])('%j carries the token', (header) => {
  expect(() => createTokenCheck('s3cret')(header)).not.toThrow();
});

test.each([undefined, '', 's3cret', 'Bearer ', 'Bearer s3cre', 'Bearer s3crets', 'Basic s3cret'])(
  '%j is refused, unless no token is set',
  (header) => {
    expect(() => createTokenCheck('s3cret')(header)).toThrow(
      expect.objectContaining({ code: 'UNAUTHENTICATED' }),
    );
    expect(() => createTokenCheck(undefined)(header)).not.toThrow();
  },
);
