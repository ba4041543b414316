// The operations as a client may ask for them. Most check their own arguments. Those here count on the calls above
// them for that, which now run in another thread.

import { allocateBytes } from '#platform';
import { toPosition } from '../../api/arguments/transfers.js';
import { type Path, toBoolean, toInteger, toOptions, toView } from '../../api/arguments/values.js';
import type { Backend, OperationName } from '../../api/backend/backend.js';
import { OPERATIONS } from '../../api/backend/operations.js';
import type { Watching } from '../../api/calls/watch.js';
import type { Transfer } from '../../api/handles/file-calls.js';
import { BtrfsError } from '../../base/errors.js';
import type { Task } from '../../task/task.js';
import { LARGEST_READ } from './protocol.js';

type Operation = (backend: Backend, ...args: never[]) => Task<unknown>;

function toTransfer(given: Transfer | undefined): Transfer {
  const { position, signal } = toOptions(given);
  return { position: toPosition(position), signal: signal || undefined };
}

/** It takes a length, and gives the bytes. */
function* read(backend: Backend, fd: number, length: number, transfer?: Transfer): Task<Uint8Array> {
  const into = allocateBytes(toInteger(length, 'length', 0, LARGEST_READ));
  return into.subarray(0, yield* backend.perform('read', [fd, into, toTransfer(transfer)]));
}

function wholeWrite(name: 'writeFile' | 'appendFile'): Operation {
  return (backend, path: Path, data: unknown, options: undefined) => {
    const checked = typeof data === 'string' ? data : toView(data, 'data', 'a string, a typed array or a DataView');
    return backend.perform(name, [path, checked, options]);
  };
}

function watch(backend: Backend, path: Path, given: Watching): Task<number> {
  const { recursive, maxQueue } = toOptions(given);
  const watching = { recursive: toBoolean(recursive, 'recursive'), maxQueue: toInteger(maxQueue, 'maxQueue', 1) };
  return backend.perform('watch', [path, { ...watching, persistent: false }]);
}

const CHECKED: Partial<Record<OperationName, Operation>> = {
  read,
  readRest: (backend, fd: number, transfer?: Transfer) => backend.perform('readRest', [fd, toTransfer(transfer)]),
  write: (backend, fd: number, data: unknown, transfer?: Transfer) =>
    backend.perform('write', [fd, toView(data, 'buffer'), toTransfer(transfer)]),
  writeFile: wholeWrite('writeFile'),
  appendFile: wholeWrite('appendFile'),
  watch,
};

/** Runs the operation that a client has named. */
export function performLent(backend: Backend, name: unknown, args: unknown[]): Task<unknown> {
  if (typeof name !== 'string' || !Object.hasOwn(OPERATIONS, name)) {
    throw new BtrfsError('ENOTSUP', 'the server knows no such operation');
  }
  const checked = CHECKED[name as OperationName];
  return checked ? checked(backend, ...(args as never[])) : backend.perform(name as OperationName, args as never);
}
