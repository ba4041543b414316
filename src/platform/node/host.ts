import { AsyncResource } from 'node:async_hooks';
import { Buffer } from 'node:buffer';
import timers from 'node:timers';
import { host } from '../../base/host-globals.js';

// Taken at import, like those in base/host-globals.ts.
const { setImmediate } = timers;
const { process } = globalThis;
const listen = process.on.bind(process);
const stopListening = process.off.bind(process);

/**
 * Bytes to hand to a caller, not cleared: a `Buffer`, as callers of `node:fs` expect. It is not from Node's
 * pool, since its `buffer` would then show other data.
 */
export function allocateBytes(length: number): Uint8Array {
  return Buffer.allocUnsafeSlow(length);
}

/** Lets timers and I/O callbacks run. It never rejects, since many calls may share one turn. */
export function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    try {
      setImmediate(resolve);
    } catch {
      resolve();
    }
  });
}

const contextAtImport = new AsyncResource('btrfs-ts');

/** Runs `work`, and all that it starts, where no `AsyncLocalStorage` of the caller reaches. */
export function outsideCallersContext<T>(work: () => T): T {
  return contextAtImport.runInAsyncScope(work);
}

/** Runs `callback` once after a delay, without keeping the process alive. Returns a way to cancel it. */
export function startIdleTimer(callback: () => void, milliseconds: number): () => void {
  const timer = host.setTimeout(callback, milliseconds).unref();
  return () => host.clearTimeout(timer);
}

let isExiting = false;

/** One listener for all volumes: Node prints a warning at the eleventh. */
function subscriberTo(event: 'beforeExit' | 'exit'): (callback: () => void) => () => void {
  const callbacks = new Set<() => void>();
  const listener = (): void => {
    isExiting = event === 'exit';
    for (const callback of [...callbacks]) callback();
  };
  return (callback) => {
    const own = (): void => callback();
    if (callbacks.size === 0) listen(event, listener);
    callbacks.add(own);
    return () => {
      if (callbacks.delete(own) && callbacks.size === 0) stopListening(event, listener);
    };
  };
}

/** Calls `callback` whenever the process has nothing left to do. Returns a way to stop that. */
export const onBeforeExit = subscriberTo('beforeExit');

/** Calls `callback` as the process ends, when nothing asynchronous runs any more. Returns a way to stop that. */
export const onExit = subscriberTo('exit');

/** Tells the user of a failure that the program does not hear of. */
export function emitWarning(error: Error): void {
  // `emitWarning` waits for the next tick, which an ending process does not have.
  if (isExiting) process.emit('warning', error);
  else process.emitWarning(error);
}

/** Gives the process a failing exit status, unless it has one. It runs on. */
export function failProcess(): void {
  if (!Number(process.exitCode)) process.exitCode = 1;
}

/** Whether an `import()` is cheap and sure, and not a download. */
export const modulesAreLocal: boolean = true;

/** Calls `callback` in a later turn of the event loop, where what it throws is an uncaught exception. */
export function callLater(callback: () => void): void {
  setImmediate(callback);
}
