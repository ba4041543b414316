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

/** Runs `callback` once after a delay, without keeping the process alive. Returns a way to cancel it. */
export function startIdleTimer(callback: () => void, milliseconds: number): () => void {
  const timer = host.setTimeout(callback, milliseconds).unref();
  return () => host.clearTimeout(timer);
}

const exitCallbacks = new Set<() => void>();

function runExitCallbacks(): void {
  for (const callback of [...exitCallbacks]) callback();
}

/** Calls `callback` whenever the process has nothing left to do. Returns a way to stop that. */
export function onBeforeExit(callback: () => void): () => void {
  // One listener for all volumes: Node prints a warning at the eleventh.
  if (exitCallbacks.size === 0) listen('beforeExit', runExitCallbacks);
  exitCallbacks.add(callback);
  return () => {
    if (exitCallbacks.delete(callback) && exitCallbacks.size === 0) stopListening('beforeExit', runExitCallbacks);
  };
}

/** Whether an `import()` is cheap and sure, and not a download. */
export const modulesAreLocal: boolean = true;
