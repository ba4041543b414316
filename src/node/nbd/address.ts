import { BtrfsError } from '../../base/errors.js';
import { DEFAULT_PORT, LONGEST_EXPORT_NAME } from './protocol.js';

/** What an NBD URL says. */
export interface NbdAddress {
  /** The URL, for messages. */
  readonly text: string;
  readonly endpoint: { host: string; port: number } | { path: string };
  readonly exportName: string;
  /** Set for `nbds`. `hostname` is what the server's certificate must name. */
  readonly tls?: { hostname: string; verifyPeer: boolean; certificates?: string };
}

const PARAMETERS = ['socket', 'tls-hostname', 'tls-verify-peer', 'tls-certificates', 'tls-type'];

/** Takes apart `nbd[s]://host[:port][/export]` or `nbd[s]+unix:///[export]?socket=path`. */
export function parseNbdUrl(location: string | URL): NbdAddress {
  const text = String(location);
  const invalid = (why: string): BtrfsError => new BtrfsError('EINVAL', `'${text}' is not a usable NBD URL: ${why}`);
  const decode = (part: string): string => {
    try {
      return decodeURIComponent(part);
    } catch {
      throw invalid('a % must start an escape of UTF-8');
    }
  };
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const scheme = /^nbd(s?)(\+unix)?:$/.exec(url?.protocol ?? '');
  if (!url || !scheme) throw invalid('write nbd://host:port/export or nbd+unix:///export?socket=path, or nbds for TLS');
  const [, secure, unix] = scheme;

  // Not `searchParams`, which would turn a + in a path into a space.
  const parameters = new Map<string, string>();
  for (const pair of url.search.slice(1).split('&')) {
    const [name, ...value] = pair.split('=');
    if (name === '' || name.startsWith('x-')) continue;
    if (!PARAMETERS.includes(name)) throw invalid(`the parameter '${name}' is unknown`);
    if (name.startsWith('tls-') && !secure) throw invalid(`'${name}' needs the scheme nbds`);
    parameters.set(name, decode(value.join('=')));
  }
  if ((parameters.get('tls-type') ?? 'x509') !== 'x509') throw invalid("the only 'tls-type' is x509");

  const path = parameters.get('socket');
  if (unix && !path) throw invalid('it lacks ?socket=path');
  if (!unix && path !== undefined) throw invalid("'socket' needs the scheme nbd+unix");
  const exportName = decode(url.pathname.replace(/^\//, ''));
  if (Buffer.byteLength(exportName) > LONGEST_EXPORT_NAME) throw invalid("the export's name is over 4,096 bytes long");

  const host = url.hostname.replace(/^\[(.*)\]$/, '$1') || 'localhost';
  const tls = {
    hostname: parameters.get('tls-hostname') ?? host,
    verifyPeer: !['0', 'false', 'no', 'off'].includes(parameters.get('tls-verify-peer') ?? ''),
    certificates: parameters.get('tls-certificates'),
  };
  const endpoint = path ? { path } : { host, port: Number(url.port || DEFAULT_PORT) };
  return { text, endpoint, exportName, tls: secure ? tls : undefined };
}
