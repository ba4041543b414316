import { BtrfsError } from '../base/errors.js';
import { decodeText, encodeText } from '../base/text.js';
import type { OpenMode } from '../files/open.js';

/** A POSIX path inside the volume. In a string, a byte that is not UTF-8 is a lone surrogate, U+DC80 to U+DCFF. @public */
export type Path = string | Uint8Array;

export function toPath(path: Path): string {
  if (path instanceof Uint8Array) path = decodeText(path);
  if (typeof path !== 'string') throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'a path must be a string or a Uint8Array');
  if (path.includes('\0')) throw new BtrfsError('ERR_INVALID_ARG_VALUE', 'a path cannot hold a NUL byte');
  return path;
}

export function toBytes(data: string | Uint8Array): Uint8Array {
  if (typeof data === 'string') return encodeText(data);
  if (data instanceof Uint8Array) return data;
  throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'data must be a string or a Uint8Array');
}

export function toOpenMode(flags: string): OpenMode {
  if (!/^(r|wx?|ax?)\+?$/.test(flags))
    throw new BtrfsError('ERR_INVALID_ARG_VALUE', `'${flags}' are not flags for open`);
  const [kind] = flags;
  const both = flags.endsWith('+');
  return {
    read: kind === 'r' || both,
    write: kind !== 'r' || both,
    create: kind !== 'r',
    exclusive: flags.includes('x'),
    truncate: kind === 'w',
    append: kind === 'a',
    noFollow: false,
    directory: false,
  };
}
