// The calls as a program makes them. Most are one operation of a backend. Those that run the program's own code, or
// give an object with calls of its own, are composed of several, in the program's thread.

import type { Task } from '../../task/task.js';
import type { Backend, OperationName } from '../backend/backend.js';
import { blockingCalls, callbackRefused, endsInCallback, promiseCalls, type TasksOf } from '../drivers.js';
import type { AttributeCalls } from '../calls/attributes.js';
import type { CopyCalls } from '../calls/copying.js';
import type { DirectoryCalls } from '../calls/directories.js';
import type { NameCalls } from '../calls/names.js';
import type { SpaceCalls } from '../calls/statfs.js';
import { SUBVOLUME_CALLS, type Subvolumes } from '../calls/subvolumes.js';
import { PATH_CALLS } from '../calls/table.js';
import type { XattrCalls } from '../calls/xattrs.js';
import { appendFile, type ContentCalls, open, readFile, writeFile } from './contents.js';
import { cp } from './cp.js';
import { glob, type GlobCalls } from './glob.js';
import { type ListingCalls, opendir } from './listing.js';
import { mkdtempDisposable, type TemporaryCalls } from './temporary.js';
import { watch, type WatchCalls } from './watch.js';

/** The promise calls on files: those of `node:fs/promises`, and what btrfs adds. @public */
export interface FileCalls
  extends
    AttributeCalls,
    ContentCalls,
    CopyCalls,
    DirectoryCalls,
    GlobCalls,
    ListingCalls,
    NameCalls,
    SpaceCalls,
    TemporaryCalls,
    WatchCalls,
    XattrCalls {}

/** The calls that are the operations with these names. */
export function operationsAsCalls<Name extends string>(
  names: readonly Name[],
  prefix = '',
): Record<Name, (backend: Backend, ...args: unknown[]) => Task<unknown>> {
  const entries = names.map((name) => {
    const operation = (prefix + name) as OperationName;
    return [name, (backend: Backend, ...args: unknown[]) => backend.perform(operation, args as never)];
  });
  return Object.fromEntries(entries) as ReturnType<typeof operationsAsCalls<Name>>;
}

/** The calls whose result is the same in every form. */
export const COMMON_CALLS = {
  ...operationsAsCalls(Object.keys(PATH_CALLS) as (keyof typeof PATH_CALLS)[]),
  appendFile,
  cp,
  opendir,
  readFile,
  writeFile,
};

const PROMISE_CALLS = { ...COMMON_CALLS, mkdtempDisposable, open } satisfies TasksOf<
  Omit<FileCalls, 'glob' | 'watch' | 'writeFile'>,
  Backend
>;

const SUBVOLUMES = operationsAsCalls(Object.keys(SUBVOLUME_CALLS), 'subvolumes.');

/** A call that gives a loop. Nobody would start that after passing a callback, so that is refused at once. */
function loopCall(name: string, backend: Backend, call: (backend: Backend, ...args: never[]) => unknown): unknown {
  return (...args: never[]) => {
    if (endsInCallback(args)) throw callbackRefused(name);
    return call(backend, ...args);
  };
}

/** The promise calls on the files of a backend. */
export function fileCallsOn(backend: Backend): FileCalls {
  const loops = { glob: loopCall('glob', backend, glob), watch: loopCall('watch', backend, watch) };
  return Object.assign(promiseCalls(backend.scheduler, backend, PROMISE_CALLS), loops) as unknown as FileCalls;
}

/** The calls on the subvolumes of a backend, in both forms. */
export function subvolumesOn(backend: Backend): Subvolumes {
  const { scheduler } = backend;
  const calls = { ...promiseCalls(scheduler, backend, SUBVOLUMES), ...blockingCalls(scheduler, backend, SUBVOLUMES) };
  return calls as unknown as Subvolumes;
}
