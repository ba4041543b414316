import { availableParallelism } from 'node:os';
import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker, workerData } from 'node:worker_threads';
import type { ConnectToParent, StartWorker } from '../worker-channel.js';

// Taken at import, like those in base/host-globals.ts.
const { Atomics, SharedArrayBuffer } = globalThis;

/** A worker's own port can be read only through the event loop, so messages take another. */
interface Line {
  readonly port: MessagePort;
  /** How many messages the worker has sent. */
  readonly sent: Int32Array;
}

/** The cores that this process may use. */
export const coreCount: () => number = availableParallelism;

/** What to do when no worker starts. */
export const workerAdvice: string =
  "if btrfs-ts is bundled, leave it out of the bundle (esbuild: --external:btrfs-ts; Vite: ssr.external: ['btrfs-ts'])";

/** Starts a worker thread. */
export const startWorker: StartWorker = (onMessage, onDeath, withEnvironment) => {
  const { port1: port, port2 } = new MessageChannel();
  const sent = new Int32Array(new SharedArrayBuffer(4));
  // Bundlers look for exactly this form. Through the package's root, it holds from src/ as well as from dist/.
  const worker = new Worker(new URL('../../../dist/task/pool/worker-bundle.js', import.meta.url), {
    // The parent's flags, also those in NODE_OPTIONS, are meant for its own script: --input-type would stop this one.
    execArgv: [],
    env: withEnvironment ? { ...process.env, NODE_OPTIONS: '' } : {},
    workerData: { port: port2, sent } satisfies Line,
    transferList: [port2],
  });
  port.on('message', onMessage).on('messageerror', onDeath).unref();
  worker.on('error', onDeath).on('exit', (code) => onDeath(new Error(`it exited with status ${code}`)));
  return {
    post: (message, transfer) => port.postMessage(message, transfer),
    receive(milliseconds) {
      for (;;) {
        const count = Atomics.load(sent, 0);
        const received = receiveMessageOnPort(port);
        if (received) return (onMessage(received.message), true);
        if (milliseconds === 0 || Atomics.wait(sent, 0, count, milliseconds) === 'timed-out') return false;
      }
    },
    keepAlive: (keep) => (keep ? worker.ref() : worker.unref()),
    stop: async () => void (await worker.terminate()),
  };
};

/** Connects a worker thread to its parent. */
export const connectToParent: ConnectToParent = (onMessage) => {
  const { port, sent } = workerData as Line;
  port.on('message', onMessage);
  return (message, transfer) => {
    port.postMessage(message, transfer);
    Atomics.add(sent, 0, 1);
    Atomics.notify(sent, 0);
  };
};
