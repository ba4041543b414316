import { host } from '../../base/host-globals.js';
import type { Task } from '../../task/task.js';
import type { AsText } from '../arguments/encodings.js';
import { constants } from '../arguments/open-flags.js';
import { type Path, type Time, toOptions, toText, toTimestamp } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { subvolumesOn } from '../composed/table.js';
import { makeTemporary } from '../composed/temporary.js';
import { blockingCalls, promiseCalls } from '../drivers.js';
import { Dir } from '../composed/dir.js';
import { Dirent } from '../handles/dirent.js';
import { Stats } from '../handles/stats.js';
import { formsOn } from './forms.js';
import { pollingCalls } from './stat-watcher.js';
import { streamClass } from './streams.js';
import type { NodeFs } from './types.js';
import { utf8StreamOn } from './utf8-stream.js';
import { watchWithEvents } from './watcher.js';

/** A blob holds what the file held at this moment. */
function* openAsBlob(backend: Backend, path: Path, options?: { type?: string }): Task<Blob> {
  const type = toText(toOptions(options).type || '', 'type');
  return new Blob([(yield* backend.perform('readFile', [path])) as Uint8Array<ArrayBuffer>], { type });
}

function* mkdtempDisposable(backend: Backend, prefix: Path, options?: AsText): Task<object> {
  const { path, removal } = yield* makeTemporary(backend, prefix, options);
  const remove = (): void => backend.scheduler.block(removal());
  return { path, remove, [Symbol.dispose]: remove };
}

function toUnixTimestamp(time: Time, name = 'time'): number {
  const { seconds, nanoseconds } = toTimestamp(time, name, host.date());
  return seconds + nanoseconds / 1e9;
}

/** All of `node:fs`, on any backend. `promises` are the promise calls on the same one. */
export function nodeFsOn(backend: Backend, promises: NodeFs['promises']): NodeFs {
  const { scheduler } = backend;
  const fs = formsOn(backend);
  const [ReadStream, WriteStream] = [streamClass('ReadStream', fs, backend), streamClass('WriteStream', fs, backend)];
  return Object.assign(fs, {
    ...promiseCalls(scheduler, backend, { openAsBlob }),
    ...blockingCalls(scheduler, backend, { openAsBlob, mkdtempDisposable }),
    ...pollingCalls(backend),
    watch: watchWithEvents.bind(undefined, backend),
    createReadStream: ReadStream.bind(undefined),
    createWriteStream: WriteStream.bind(undefined),
    ...{ ReadStream, WriteStream, FileReadStream: ReadStream, FileWriteStream: WriteStream },
    ...{ Dir, Dirent, Stats, Utf8Stream: utf8StreamOn(fs) },
    _toUnixTimestamp: toUnixTimestamp,
    subvolumes: subvolumesOn(backend),
    constants,
    promises,
  }) as unknown as NodeFs;
}
