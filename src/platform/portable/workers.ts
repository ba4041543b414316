import type { ConnectToParent, StartWorker } from '../worker-channel.js';

/** The cores that the host admits to. */
export function coreCount(): number {
  return globalThis.navigator?.hardwareConcurrency || 1;
}

/** What to do when no worker starts. */
export const workerAdvice: string =
  "they need a host with module Web Workers, and a bundler that emits the workers' script";

/** Starts a module Web Worker. */
export const startWorker: StartWorker = (onMessage, onDeath) => {
  // Bundlers look for exactly this form.
  const worker = new Worker(new URL('../../task/pool/worker.js', import.meta.url), { type: 'module' });
  worker.onmessage = (event) => onMessage(event.data);
  worker.onmessageerror = () => onDeath(new Error('its answer could not be read'));
  worker.onerror = (event) => {
    // Or the page would report an uncaught error.
    event.preventDefault();
    onDeath(new Error(event.message || 'its script could not be loaded'));
  };
  return {
    post: (message, transfer) => worker.postMessage(message, transfer),
    keepAlive: () => undefined,
    stop: async () => worker.terminate(),
  };
};

/** Connects a Web Worker to its parent. */
export const connectToParent: ConnectToParent = (onMessage) => {
  self.addEventListener('message', (event) => onMessage(event.data));
  // The parent would never hear that the worker has closed.
  self.close = () => self.reportError(new Error('it called close()'));
  return (message, transfer) => self.postMessage(message, { transfer });
};
