// Clients and servers of `serve` and `connect`, in worker threads.
import { once } from 'node:events';
import { MessageChannel, Worker } from 'node:worker_threads';
import { connect, serve } from 'btrfs-ts/fs';
import { onTestFinished } from 'vitest';

const entry = (name) => JSON.stringify(new URL(`../../dist/${name}index.js`, import.meta.url).href);

/** Runs `work(library, data, post)` in a worker. It is sent as text, so it can use nothing around it. */
function startWorker(work, data, transferList) {
  const script = `const { parentPort, workerData } = require('node:worker_threads');
    Promise.all([import(${entry('')}), import(${entry('fs/')})]).then((modules) =>
      (${work})(Object.assign({}, ...modules), workerData, (message) => parentPort.postMessage(message)));`;
  const worker = new Worker(script, { eval: true, workerData: data, transferList });
  onTestFinished(() => worker.terminate());
  return worker;
}

/** Lends `files` to a worker that runs `work(fs, data, post)`. `result` is the first thing that it posts or gives. */
export function lendToWorker(files, work, data) {
  const { port1, port2 } = new MessageChannel();
  const server = serve(files, port1);
  const script = `async ({ connect }, { port, data }, post) => post(await (${work})(await connect(port), data, post))`;
  const worker = startWorker(script, { port: port2, data }, [port2]);
  return { server, worker, result: once(worker, 'message').then(([message]) => message) };
}

/** Connects this thread to a worker that serves a new volume in memory, and then runs `then({ volume, server }, post)`. */
export async function borrowFromWorker(then = () => {}, options = {}) {
  const { port1, port2 } = new MessageChannel();
  const script = `async ({ MemoryDevice, mkfs, mount, serve }, port, post) => {
    const device = new MemoryDevice('256M');
    await mkfs(device);
    const volume = await mount(device, { threadPool: 0, commitInterval: 0 });
    post('serving');
    await (${then})({ volume, server: serve(volume, port) }, post);
  }`;
  const worker = startWorker(script, port2, [port2]);
  await once(worker, 'message');
  return { worker, fs: await connect(port1, options) };
}

/** A client in the serving thread itself. */
export async function lendHere(files) {
  const { port1, port2: port } = new MessageChannel();
  const server = serve(files, port1);
  onTestFinished(() => port.close());
  return { server, port, fs: await connect(port) };
}
