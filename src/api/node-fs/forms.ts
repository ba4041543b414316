// The callback and blocking forms of the calls, with their results shaped as Node shapes them.

import { ignore } from '../../base/errors.js';
import type { Task } from '../../task/task.js';
import { type Path, toView } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { callBack, toCallback } from '../callbacks.js';
import { COMMON_CALLS } from '../composed/table.js';
import { blockingCalls, type CallTable, requireSynchronous } from '../drivers.js';
import { PLAIN_CALLS, TRANSFER_CALLS } from './calls.js';

type AnyCall = (...args: never[]) => unknown;
type Moved = { bytesRead?: number; bytesWritten?: number; buffer?: unknown; buffers?: unknown };

/** Where `util.promisify` looks for a call's own promise form. */
const PROMISIFIED = Symbol.for('nodejs.util.promisify.custom');

/** Takes the callback off the end of the arguments. */
function popCallback(args: unknown[]): (...outcome: unknown[]) => void {
  while (args.length > 0 && args[args.length - 1] === undefined) args.pop();
  return toCallback(args.pop());
}

function callbackCall(backend: Backend, call: CallTable<Backend>[string]): (...args: unknown[]) => void {
  return (...args) => {
    const callback = popCallback(args);
    const succeed = (value: unknown): void => (value === undefined ? callback(null) : callback(null, value));
    callBack(backend.scheduler, call(backend, ...(args as never[])), succeed, callback);
  };
}

function transferForms(backend: Backend, name: keyof typeof TRANSFER_CALLS): Record<string, AnyCall> {
  const { scheduler } = backend;
  const call = TRANSFER_CALLS[name] as (backend: Backend, ...args: unknown[]) => Task<Moved>;
  const countOf = (moved: Moved): number | undefined => moved.bytesRead ?? moved.bytesWritten;
  const withCallback = (...args: unknown[]): void => {
    const callback = popCallback(args);
    const succeed = (moved: Moved): void => callback(null, countOf(moved), moved.buffer ?? moved.buffers);
    callBack(scheduler, call(backend, ...args), succeed, (error) => callback(error, 0, args[1]));
  };
  const promisified = async (...args: unknown[]): Promise<Moved> => {
    const moved = await scheduler.run(call(backend, ...args));
    // Node's declarations say `buffers` for this one, and Node gives `buffer`.
    return name === 'writev' ? { ...moved, buffer: moved.buffers } : moved;
  };
  const blocking = (...args: unknown[]): number | undefined => {
    requireSynchronous(scheduler, name);
    // It would have no way to hand over a buffer of its own making.
    if (name === 'read') toView(args[1], 'buffer');
    return countOf(scheduler.block(call(backend, ...args)));
  };
  return { [name]: Object.assign(withCallback, { [PROMISIFIED]: promisified }), [`${name}Sync`]: blocking };
}

function throwIfFailed(error: unknown): void {
  if (error) throw error;
}

/** Every call that has a callback or a blocking form, in those forms. */
export function formsOn(backend: Backend): Record<string, unknown> {
  const { scheduler } = backend;
  const forms = blockingCalls(scheduler, backend, PLAIN_CALLS);
  for (const [name, call] of Object.entries(PLAIN_CALLS)) forms[name] = callbackCall(backend, call);
  for (const name of ['read', 'readv', 'write', 'writev'] as const) Object.assign(forms, transferForms(backend, name));

  const { realpath } = COMMON_CALLS;
  Object.assign(forms.realpath as AnyCall, { native: callbackCall(backend, realpath) });
  Object.assign(forms.realpathSync as AnyCall, {
    native: blockingCalls(scheduler, backend, { realpath }).realpathSync,
  });

  const close = callbackCall(backend, PLAIN_CALLS.close);
  forms.close = (fd: number, callback: unknown = throwIfFailed) => close(fd, callback);

  const exists = (path: Path, given: unknown): void => {
    const callback = toCallback(given);
    callBack(scheduler, PLAIN_CALLS.exists(backend, path as never), callback, ignore);
  };
  forms.exists = Object.assign(exists, {
    [PROMISIFIED]: (path: Path) => new Promise((resolve) => exists(path, resolve)),
  });

  // As on Linux. Programs test for these to learn whether symlinks have modes.
  forms.lchmod = forms.lchmodSync = undefined;
  return forms;
}
