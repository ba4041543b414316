import { AbortError, BtrfsError, type ErrorDetails } from '../base/errors.js';
import type { FileAccess } from '../files/state.js';
import type { Mount } from '../jobs/mount/mount.js';

/** What a public object works on: a mount, as a whole or through one user transaction. */
export interface Context {
  readonly mount: Mount;
  readonly access: FileAccess;
}

const contexts = new WeakMap<object, Context>();

/** Lets other entry points reach the engine behind a public object, which itself shows none of it. */
export function bindContext(owner: object, context: Context): void {
  contexts.set(owner, context);
}

export function contextOf(owner: object): Context {
  const context = contexts.get(owner);
  if (!context) throw new BtrfsError('EINVAL', 'expected a mounted file system or a transaction');
  return context;
}

/** The engine's error, with the call and the paths that the caller gave. */
export function inCall(error: unknown, details: ErrorDetails): unknown {
  if (!(error instanceof BtrfsError) || error instanceof AbortError || error.errno === undefined) return error;
  return new BtrfsError(error.code, error.reason, { ...details, cause: error.cause });
}

/** Runs `work`, and names the call and its paths in any error. */
export async function call<T>(
  syscall: string,
  path: string | undefined,
  work: () => Promise<T>,
  dest?: string,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw inCall(error, { syscall, path, dest });
  }
}
