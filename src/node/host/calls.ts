// The host's calls that open and close an image, as tasks. They block where the running task's scheduler is synchronous.

import * as fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { HostAtomics, SharedMemory } from '../../base/host-globals.js';
import { requested } from '../../task/future.js';
import { currentFiber } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';

type HostPath = string | Buffer;
const BIG = { bigint: true } as const;

/** Makes a call in the form that suits the running task. */
export function* nowOrLater<T>(now: () => T, later: () => Promise<T>): Task<T> {
  return currentFiber().scheduler.synchronous ? now() : yield* requested(later);
}

function call<Args extends unknown[], T>(now: (...args: Args) => T, later: (...args: Args) => Promise<T>) {
  return (...args: Args): Task<T> =>
    nowOrLater(
      () => now(...args),
      () => later(...args),
    );
}

/** Each is its namesake in `node:fs`. Files are plain descriptors, since a `FileHandle` cannot be closed at once. */
export const hostCalls = {
  open: call(
    (path: HostPath, flags: number) => fs.openSync(path, flags),
    (path, flags) => promisify(fs.open)(path, flags),
  ),
  close: call((fd: number) => fs.closeSync(fd), promisify(fs.close)),
  fsync: call((fd: number) => fs.fsyncSync(fd), promisify(fs.fsync)),
  ftruncate: call((fd: number, size: number) => fs.ftruncateSync(fd, size), promisify(fs.ftruncate)),
  fstat: call(
    (fd: number) => fs.fstatSync(fd, BIG),
    (fd) => promisify(fs.fstat)(fd, BIG),
  ),
  read: call(
    (fd: number, into: Uint8Array, offset: number) => fs.readSync(fd, into, 0, into.length, offset),
    (fd, into, offset) =>
      new Promise<number>((resolve, reject) =>
        fs.read(fd, into, 0, into.length, offset, (error, count) => (error ? reject(error) : resolve(count))),
      ),
  ),
  stat: call(
    (path: HostPath) => fs.statSync(path, BIG),
    (path) => fs.promises.stat(path, BIG),
  ),
  lstat: call(
    (path: HostPath) => fs.lstatSync(path, BIG),
    (path) => fs.promises.lstat(path, BIG),
  ),
  unlink: call((path: HostPath) => fs.unlinkSync(path), fs.promises.unlink),
  readdir: call(
    (path: string) => fs.readdirSync(path),
    (path) => fs.promises.readdir(path),
  ),
  readFile: call(
    (path: string) => fs.readFileSync(path),
    (path) => fs.promises.readFile(path),
  ),
};

/** Waits on the host's clock. Unlike the scheduler's sleep, a blocking call does not cut it short. */
export function pause(milliseconds: number): Task<void> {
  return nowOrLater(
    () => void (SharedMemory && HostAtomics.wait(new Int32Array(new SharedMemory(4)), 0, 0, milliseconds)),
    () => setTimeout(milliseconds),
  );
}
