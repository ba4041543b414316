import type { FileConstants } from '../api/arguments/open-flags.js';
import { PATH_CALLS } from '../api/calls/table.js';
import { contextOf } from '../api/context.js';
import { blockingCalls } from '../api/drivers.js';
import type { Files } from '../api/files.js';

/** A promise call, with up to four overloads, as one that gives its result before it returns. @public */
export type Blocking<Call> = Call extends {
  (...args: infer Args1): Promise<infer Result1>;
  (...args: infer Args2): Promise<infer Result2>;
  (...args: infer Args3): Promise<infer Result3>;
  (...args: infer Args4): Promise<infer Result4>;
}
  ? { (...args: Args1): Result1; (...args: Args2): Result2; (...args: Args3): Result3; (...args: Args4): Result4 }
  : never;

/** The calls on paths, such as `statSync` and `readFileSync`. They need a synchronous mount, and take no stream. @public */
export type BlockingCalls = {
  [
    Name in Exclude<
      keyof Files,
      'backrefs' | 'constants' | 'fiemap' | 'open' | 'opendir' | 'subvolumes' | 'watch'
    > as `${Name}Sync`
  ]: Blocking<Files[Name]>;
};

/** The files of a volume under the names of `node:fs`. The calls need no `this`, so they can be destructured. @public */
export interface NodeFs extends BlockingCalls {
  /** The numbers that the calls take. */
  readonly constants: FileConstants;
  /** The promise calls on the same files. */
  readonly promises: Files;
}

/** A volume or a transaction in the shape of `node:fs`. Unless the mount is synchronous, each `Sync` call is `ENOTSUP`. @public */
export function toNodeFs(files: Files): NodeFs {
  const context = contextOf(files);
  const calls = blockingCalls(context.mount.scheduler, context, PATH_CALLS) as BlockingCalls;
  return { ...calls, constants: files.constants, promises: files };
}
