import { BtrfsError, reasonOf } from '../base/errors.js';

/** The code of an error from `node:fs` or `node:net`. */
export function hostCode(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** A failure of the host's file system as a {@link BtrfsError} with the same code. */
export function hostError(cause: unknown, syscall: string, path: string): BtrfsError {
  if (cause instanceof BtrfsError) return cause;
  const message = reasonOf(cause);
  // Node's own message is "CODE: words, syscall 'path'".
  const words = /^E[A-Z0-9]+: ([^,]+)/.exec(message)?.[1] ?? message;
  return new BtrfsError(hostCode(cause) ?? 'EIO', words, { syscall, path, cause });
}
