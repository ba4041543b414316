import type { BigIntStats } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { BtrfsError, reasonOf } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { hostError } from '../host-error.js';

const NOT_UTF8 = /[\udc80-\udcff]/u;
/** A reserved or control character, or an end that Windows would drop. */
const BAD_ON_WINDOWS = /[<>:"\\|?*]|[^ -\uffff]|[. ]$/;
/** These open a device in every directory, and with any extension. */
const WINDOWS_DEVICE = /^(?:CON|CONIN\$|CONOUT\$|PRN|AUX|NUL|(?:COM|LPT)[\d¹²³]) *(?:\.|$)/i;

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

/** Whether Windows would make each name of a path as it stands, by Microsoft's rules for naming files. */
export function isValidOnWindows(path: string): boolean {
  return (
    !NOT_UTF8.test(path) && !path.split('/').some((name) => BAD_ON_WINDOWS.test(name) || WINDOWS_DEVICE.test(name))
  );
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
