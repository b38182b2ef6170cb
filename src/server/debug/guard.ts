import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { TokenwellError } from '../../base/errors.js';
import { createTokenCheck } from '../bearer-token.js';

/** Who a route is for. `anyone` is for the page's own files, which hold no data. */
export type Audience = 'anyone' | 'tools' | 'page';

/** One label, or an ending that public DNS does not sell: no stranger can point such a name at us. */
const PRIVATE_NAME = /^[^.]+$|\.(localhost|internal|local|svc)$/;
const LOOPBACK = /^(::1|(::ffff:)?127\..*)$/;

function isOwnName(host = ''): boolean {
  const name = host
    .toLowerCase()
    .replace(/:\d*$/, '')
    .replace(/^\[(.*)\]$/, '$1');
  return isIP(name) !== 0 || PRIVATE_NAME.test(name);
}

function isCrossSite({ headers }: IncomingMessage): boolean {
  const site = headers['sec-fetch-site'];
  if (site === undefined)
    return headers.origin !== undefined && headers.origin.split('://')[1] !== headers.host;
  // Following a link shows the answer to the operator, and not to the site that made the link.
  return site !== 'same-origin' && site !== 'none' && headers['sec-fetch-dest'] !== 'document';
}

/** Returns the check that throws unless a request may have what its route gives. */
export function createGuard(
  token: string | undefined,
): (request: IncomingMessage, audience: Audience) => void {
  const checkToken = createTokenCheck(token);
  return (request, audience) => {
    if (audience === 'anyone') return;
    if (isCrossSite(request)) throw new TokenwellError('PERMISSION_DENIED', 'other sites may not read this');
    checkToken(request.headers.authorization);
    // A site that rebinds its name to our address cannot know the token, and cannot hide its name.
    if (token !== undefined || isOwnName(request.headers.host)) return;
    // Across a network, scrapers call a service by whatever name it has there.
    const fromBrowser = request.headers['user-agent']?.startsWith('Mozilla/');
    if (audience === 'tools' && !fromBrowser && !LOOPBACK.test(request.socket.localAddress ?? '')) return;
    throw new TokenwellError(
      'PERMISSION_DENIED',
      'this host name could belong to another site; use an IP address or localhost, or give the server a token',
    );
  };
}
