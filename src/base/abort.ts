import { ignore } from './errors.js';

/** One listener for each signal: thousands of calls may share it, and Node prints a warning at the eleventh. */
const watched = new WeakMap<AbortSignal, { callbacks: Set<() => void>; listener: () => void }>();

/** Calls `callback` when the signal fires, or now if it has. Returns a way to stop that. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  if (signal.aborted) {
    callback();
    return ignore;
  }
  let watch = watched.get(signal);
  if (!watch) {
    const callbacks = new Set<() => void>();
    watched.set(signal, (watch = { callbacks, listener: () => callbacks.forEach((each) => each()) }));
  }
  const { callbacks, listener } = watch;
  // Node's calls take any object with `aborted`.
  if (callbacks.size === 0) signal.addEventListener?.('abort', listener);
  callbacks.add(callback);
  return () => {
    if (callbacks.delete(callback) && callbacks.size === 0) signal.removeEventListener?.('abort', listener);
  };
}
