import { availableParallelism } from 'node:os';
import { parentPort, Worker } from 'node:worker_threads';
import type { ConnectToParent, StartWorker } from '../worker-channel.js';

/** The cores that this process may use. */
export const coreCount: () => number = availableParallelism;

/** What to do when no worker starts. */
export const workerAdvice: string =
  "if btrfs-ts is bundled, leave it out of the bundle (esbuild: --external:btrfs-ts; Vite: ssr.external: ['btrfs-ts'])";

/** Starts a worker thread. */
export const startWorker: StartWorker = (onMessage, onDeath) => {
  // Bundlers look for exactly this form. Through the package's root, it holds from src/ as well as from dist/.
  const worker = new Worker(new URL('../../../dist/task/pool/worker-bundle.js', import.meta.url), {
    // The parent's flags, also those in NODE_OPTIONS, are meant for its own script: --input-type would stop this one.
    execArgv: [],
    env: {},
  });
  worker.on('message', onMessage).on('messageerror', onDeath).on('error', onDeath);
  worker.on('exit', (code) => onDeath(new Error(`it exited with status ${code}`)));
  return {
    post: (message, transfer) => worker.postMessage(message, transfer),
    keepAlive: (keep) => (keep ? worker.ref() : worker.unref()),
    stop: async () => void (await worker.terminate()),
  };
};

/** Connects a worker thread to its parent. */
export const connectToParent: ConnectToParent = (onMessage) => {
  const port = parentPort!.on('message', onMessage);
  return (message, transfer) => port.postMessage(message, transfer);
};
