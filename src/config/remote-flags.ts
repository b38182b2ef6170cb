import { readFileSync } from 'node:fs';
import type { Command } from 'commander';
import { toBytes } from '../base/bytes.js';
import { invalidArgument, messageOf } from '../base/errors.js';
import type { Target } from '../model/service.js';
import type { Connection } from '../sdk/connection.js';
import { parseDescriptor } from '../wire/descriptor-text.js';
import { flag } from './flags.js';
import { exemptFromProxy } from './proxy.js';

const TIMEOUT_MS = 5000;

export interface RemoteFlags {
  address: string;
  domain: string;
  token?: string;
  tls?: boolean;
  ca?: string;
  cert?: string;
  key?: string;
  serverName?: string;
}

/** The flags of every command that calls a running server. */
export function addRemoteFlags(command: Command): Command {
  return command
    .addOption(
      flag('--address <host:port>', "the server's gRPC address, or unix:PATH").default('127.0.0.1:8081'),
    )
    .addOption(flag('--domain <domain>', 'the domain of the limits').makeOptionMandatory())
    .addOption(flag('--token <token>', 'the bearer token, if the server asks for one'))
    .option('--tls', 'connect with TLS')
    .option('--ca <file>', "the authority that signed the server's certificate; implies --tls")
    .option('--cert <file>', 'a client certificate; implies --tls')
    .option('--key <file>', "the client certificate's key")
    .option(
      '--server-name <name>',
      "the name in the server's certificate, if not the address's; implies --tls",
    );
}

function readPem(path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw invalidArgument(`cannot read ${path}: ${messageOf(error)}`);
  }
}

export async function withConnection<Result>(
  flags: RemoteFlags,
  use: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const { Connection } = await import('../sdk/connection.js');
  const tls =
    flags.tls || flags.ca || flags.cert || flags.serverName
      ? {
          ca: readPem(flags.ca),
          cert: readPem(flags.cert),
          key: readPem(flags.key),
          serverName: flags.serverName,
        }
      : undefined;
  const addresses = flags.address.split(',');
  exemptFromProxy(process.env, addresses);
  const connection = new Connection({
    addresses,
    tls,
    token: flags.token,
    timeoutMs: TIMEOUT_MS,
  });
  try {
    return await use(connection);
  } finally {
    connection.close();
  }
}

export function targetOf(flags: RemoteFlags, descriptors: readonly string[]): Target {
  return {
    domain: toBytes(flags.domain),
    descriptors: descriptors.map((text) => ({ entries: parseDescriptor(text) })),
  };
}
