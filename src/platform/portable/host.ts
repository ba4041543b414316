/** Bytes to hand to a caller. */
export function allocateBytes(length: number): Uint8Array {
  return new Uint8Array(length);
}

/** Lets timers and I/O callbacks run. A message is not clamped to 4 ms, as nested timers are. */
export function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => {
      port1.close();
      resolve();
    };
    port2.postMessage(undefined);
  });
}

/** Runs `callback` once after a delay. Returns a way to cancel it. */
export function startIdleTimer(callback: () => void, milliseconds: number): () => void {
  const timer = setTimeout(callback, milliseconds);
  return () => clearTimeout(timer);
}

/** A page gets no time for asynchronous work when it closes, so the callback is never called. */
export const onBeforeExit: (callback: () => void) => () => void = () => () => undefined;

/** Whether an `import()` is cheap and sure, and not a download. */
export const modulesAreLocal: boolean = false;
