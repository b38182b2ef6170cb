// Which clients a certificate lets in. Both rules are Go's, where OpenSSL's own would refuse more.
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';

const CERTIFICATE = /-----BEGIN (?:X509 )?CERTIFICATE-----[^-]+-----END (?:X509 )?CERTIFICATE-----/g;
/** The extended key usages "client authentication" and "any". */
const FOR_CLIENTS = ['1.3.6.1.5.5.7.3.2', '2.5.29.37.0'];
/** What `openssl x509 -addtrust clientAuth` puts after a certificate: a list that holds that usage, in DER. */
const TRUSTED_FOR_CLIENTS = Buffer.from('300c300a06082b06010505070302', 'hex');

/**
 * Makes each intermediate in a file an authority in its own right; OpenSSL would look for its root.
 * `allowPartialTrustChain` does the same, but a TLS server does not take that option.
 */
export function trustIntermediates(pem: string): string {
  return pem.replace(CERTIFICATE, (block) => {
    const { subject, issuer, keyUsage, raw } = new X509Certificate(block);
    // The mark would overrule a certificate that says it is for something else.
    const forClients = keyUsage?.some((usage) => FOR_CLIENTS.includes(usage)) ?? true;
    if (subject === issuer || !forClients) return block;
    const lines =
      Buffer.concat([raw, TRUSTED_FOR_CLIENTS])
        .toString('base64')
        .match(/.{1,64}/g) ?? [];
    return ['-----BEGIN TRUSTED CERTIFICATE-----', ...lines, '-----END TRUSTED CERTIFICATE-----'].join('\n');
  });
}

/** Whether a certificate is for this DNS name or IP address. Its common name does not count. */
export function holdsName(certificate: X509Certificate | undefined, written: string): boolean {
  const name = written.replace(/^\[(.*)\]$/, '$1').replace(/\.$/, '');
  if (isIP(name)) return Boolean(certificate?.checkIP(name));
  // OpenSSL takes a wildcard only before two labels or more, so `*.ns` is looked for as it is spelt.
  const wildcard = name.replace(/^[^.]+\./, '*.');
  return Boolean(
    certificate?.checkHost(name, { subject: 'never' }) ??
      certificate?.checkHost(wildcard, { subject: 'never', wildcards: false }),
  );
}
