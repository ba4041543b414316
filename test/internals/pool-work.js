// What the tests of the worker pool run on its threads.
import { threadId } from 'node:worker_threads';

export default (number) => 2 * number;

/** Counts itself in `gate[1]`, and blocks until `gate[0]` is set. */
export function wait(gate) {
  Atomics.add(gate, 1, 1);
  Atomics.wait(gate, 0, 0);
  return threadId;
}

export function fail() {
  throw Object.assign(new RangeError('too far'), { code: 'E_FAR' });
}

export const exit = () => process.exit(3);
export const crash = () => new Promise(() => setTimeout(fail));
export const unsendable = () => fail;
export const variable = (name) => process.env[name];
