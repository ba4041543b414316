import * as main from 'btrfs-ts';
import * as browser from 'btrfs-ts/browser';
import { conform } from './conform.js';

/** Calls one of the functions of worker.js there. */
const inWorker = (...call) =>
  new Promise((resolve) => {
    const worker = new Worker(new URL('./worker.js', import.meta.url), { type: 'module' });
    worker.onmessage = ({ data }) => resolve(data, worker.terminate());
    worker.postMessage(call);
  });

/** `'done'`, or the code that `promise` rejects with. */
const outcome = (promise) =>
  promise.then(
    () => 'done',
    (error) => (error instanceof main.BtrfsError ? error.code : String(error)),
  );

Object.assign(globalThis, main, browser, { conform, inWorker, outcome });
