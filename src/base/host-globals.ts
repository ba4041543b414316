// Taken once, at import. A sandbox such as just-bash later puts traps in the place of these globals, and one that
// sprang in the middle of a change would abort the transaction. The linter refuses the globals themselves.

const { performance, setTimeout, clearTimeout } = globalThis;
const dateNow = Date.now;
const { then } = Promise.prototype;

/** Absent where the host hides it, as a page does that is not isolated. */
export const SharedMemory: SharedArrayBufferConstructor | undefined = globalThis.SharedArrayBuffer;
/** Absent in workerd with an early compatibility date. */
export const HostMessageChannel: typeof MessageChannel | undefined = globalThis.MessageChannel;
/** The host's `Atomics`, which is of use only with {@link SharedMemory}. */
export const HostAtomics = globalThis.Atomics;
/** The host's `WeakRef`. */
export const HostWeakRef = globalThis.WeakRef;
/** The host's `Reflect`. */
export const HostReflect = globalThis.Reflect;
/** The host's `Proxy`. */
export const HostProxy = globalThis.Proxy;

/**
 * `promise.then`, for what several calls share or none waits for. A sandbox's own `then` drops the callbacks that
 * outlive its script.
 */
export function whenSettled<T>(
  promise: Promise<T>,
  onValue: (value: T) => void,
  onError?: (error: unknown) => void,
): void {
  void then.call(promise, onValue, onError);
}

/** What {@link host.setTimeout} gives. */
export type Timer = ReturnType<typeof setTimeout>;

/** The host's clocks and timers. */
export const host = {
  /** Milliseconds on a clock that never goes back. */
  now: performance.now.bind(performance) as () => number,
  setTimeout: (callback: () => void, milliseconds: number): Timer => setTimeout(callback, milliseconds),
  clearTimeout: (timer: Timer | undefined): void => clearTimeout(timer),
  /** Milliseconds since 1970. It follows a `Date` that a program's tests have replaced, unless that throws. */
  date(): number {
    try {
      return Date.now();
    } catch {
      return dateNow();
    }
  },
};
