import { BtrfsError, reasonOf } from '../base/errors.js';

/** The code and the words for each `DOMException` that means something to us. */
const MEANINGS: Record<string, readonly [string, string] | undefined> = {
  NotFoundError: ['ENOENT', 'no such file or directory'],
  TypeMismatchError: ['EISDIR', 'a directory stands where a file should, or the other way round'],
  NoModificationAllowedError: ['EBUSY', 'the image is already open for writing, in this tab or another'],
  QuotaExceededError: ['ENOSPC', "the browser's storage quota for this site is used up"],
  NotReadableError: ['ESTALE', 'the file has changed since it was opened: open it again'],
  SecurityError: ['EACCES', 'the browser denies this page its storage'],
  NotAllowedError: ['EACCES', 'the browser denies access to the file'],
  TypeError: ['EINVAL', 'the browser does not accept this name or size'],
};

/** A failure of the browser's file APIs as a {@link BtrfsError}. */
export function browserError(cause: unknown, syscall: string, path: string): BtrfsError {
  if (cause instanceof BtrfsError) return cause;
  const [code, reason] = MEANINGS[(cause as Error | undefined)?.name ?? ''] ?? ['EIO', reasonOf(cause)];
  return new BtrfsError(code, reason, { syscall, path, cause });
}
