import type { Task } from '../../task/task.js';
import type { AsText } from '../arguments/encodings.js';
import type { Path } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { pathEncoder } from '../calls/names.js';

/** A new directory that is removed, with all that it holds, at the end of an `await using`. @public */
export interface TemporaryDirectory extends AsyncDisposable {
  /** Where it is. */
  path: string;
  /** Removes it now. Doing so again does nothing. */
  remove(): Promise<void>;
  /** The same as `remove`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** The call that makes a directory for a while. @public */
export interface TemporaryCalls {
  /** `mkdtemp`, with a way to remove the directory again. */
  mkdtempDisposable(prefix: Path, options?: AsText): Promise<TemporaryDirectory>;
}

/** Makes the directory. Gives its path as the options ask for it, and what removes it. */
export function* makeTemporary(
  backend: Backend,
  prefix: Path,
  options?: AsText,
): Task<{ path: string; removal: () => Task<void> }> {
  const encode = pathEncoder(options);
  const path = (yield* backend.perform('mkdtemp', [prefix])) as string;
  return {
    path: encode(path) as string,
    removal: () => backend.perform('rm', [path, { recursive: true, force: true }]),
  };
}

/** See {@link TemporaryCalls.mkdtempDisposable}. */
export function* mkdtempDisposable(backend: Backend, prefix: Path, options?: AsText): Task<TemporaryDirectory> {
  const { path, removal } = yield* makeTemporary(backend, prefix, options);
  const remove = (): Promise<void> => backend.scheduler.run(removal());
  return { path, remove, [Symbol.asyncDispose]: remove };
}
