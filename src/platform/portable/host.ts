import { host, HostMessageChannel } from '../../base/host-globals.js';

/** The most that Web Crypto fills in one call. */
const CRYPTO_LIMIT = 65_536;
/** A host without it can still be used, with an `environment`. */
const getRandomValues = globalThis.crypto?.getRandomValues.bind(globalThis.crypto);

/** Overwrites `bytes` with unpredictable ones. */
export function fillRandom(bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length; at += CRYPTO_LIMIT) {
    bytes.set(getRandomValues(new Uint8Array(Math.min(CRYPTO_LIMIT, bytes.length - at))), at);
  }
}

/** Bytes to hand to a caller. */
export function allocateBytes(length: number): Uint8Array {
  return new Uint8Array(length);
}

/** A message is not clamped to 4 ms, as nested timers are. */
function onNextTurn(callback: () => void): void {
  if (!HostMessageChannel) return void host.setTimeout(callback, 0);
  const { port1, port2 } = new HostMessageChannel();
  port1.onmessage = () => {
    port1.close();
    callback();
  };
  port2.postMessage(null);
}

/** Lets timers and I/O callbacks run. It never rejects, since many calls may share one turn. */
export function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    try {
      onNextTurn(resolve);
    } catch {
      resolve();
    }
  });
}

/** Runs `callback` once after a delay. Returns a way to cancel it. */
export function startIdleTimer(callback: () => void, milliseconds: number): () => void {
  const timer = host.setTimeout(callback, milliseconds);
  return () => host.clearTimeout(timer);
}

/** A page gets no time for asynchronous work when it closes, so the callback is never called. */
export const onBeforeExit: (callback: () => void) => () => void = () => () => undefined;

/** Never called either. */
export const onExit = onBeforeExit;

/** Tells the user of a failure that the program does not hear of. */
export function emitWarning(error: Error): void {
  // eslint-disable-next-line no-console -- these hosts have no other warnings
  console.warn(error);
}

/** A page has no exit status. */
export function failProcess(): void {}

/** Runs `work`. Here no context follows a call through its promises. */
export function outsideCallersContext<T>(work: () => T): T {
  return work();
}

/** Whether an `import()` is cheap and sure, and not a download. */
export const modulesAreLocal: boolean = false;

const { queueMicrotask } = globalThis;
let sharedTurn: Promise<void> | undefined;

/** Calls `callback` in a later turn of the event loop, where what it throws is an uncaught exception. */
export function callLater(callback: () => void): void {
  sharedTurn ??= yieldToEventLoop().then(() => (sharedTurn = undefined));
  void sharedTurn.then(() => queueMicrotask(callback));
}
