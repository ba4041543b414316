import type { BigIntStats } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { BtrfsError, reasonOf } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { hostError } from '../host-error.js';

const NOT_UTF8 = /[\udc80-\udcff]/u;

/** A path or a `file:` URL that a caller gave, as the text of a path. */
export function hostPathText(path: string | URL): string {
  if (path instanceof URL || (typeof path === 'string' && /^file:\/\//i.test(path))) {
    try {
      return fileURLToPath(path);
    } catch (cause) {
      throw new BtrfsError('ERR_INVALID_ARG_TYPE', `a path must be a string or a file URL: ${reasonOf(cause)}`, {
        cause,
      });
    }
  }
  if (typeof path === 'string' && path !== '') return path;
  throw new BtrfsError('ERR_INVALID_ARG_TYPE', "a host's path must be a file URL, or a string that is not empty");
}

/** A path for `node:fs`, which would spoil the bytes that are not UTF-8 in a string. */
export function hostPath(path: string): string | Buffer {
  return NOT_UTF8.test(path) ? Buffer.from(encodeText(path)) : path;
}

/** Tells a file from all others on the host. */
export function identityOf({ dev, ino }: BigIntStats): string {
  return `${dev} ${ino}`;
}

/** Makes a synchronous call on a host's file, and names both in its error. */
export function onHost<T>(syscall: string, path: string, work: (path: string | Buffer) => T): T {
  try {
    return work(hostPath(path));
  } catch (error) {
    throw hostError(error, syscall, path);
  }
}
