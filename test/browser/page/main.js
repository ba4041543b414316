import * as main from 'btrfs-ts';
import * as browser from 'btrfs-ts/browser';
import { connect, serve } from 'btrfs-ts/fs';
import { WorkerPool } from 'btrfs-ts/internals';
import { conform } from './conform.js';

/** Calls one of the functions of worker.js there. Gives its result, and the worker. */
const startInWorker = (...call) =>
  new Promise((resolve) => {
    const worker = new Worker(new URL('./worker.js', import.meta.url), { type: 'module' });
    worker.onmessage = ({ data }) => resolve([data, worker]);
    worker.postMessage(
      call,
      call.filter((each) => each instanceof MessagePort),
    );
  });

const inWorker = (...call) => startInWorker(...call).then(([result, worker]) => (worker.terminate(), result));

/** `'done'`, or the code that `promise` rejects with. */
const outcome = (promise) =>
  promise.then(
    () => 'done',
    (error) => (error instanceof main.BtrfsError ? error.code : String(error)),
  );

Object.assign(globalThis, main, browser, { connect, serve, conform, inWorker, startInWorker, outcome, WorkerPool });
