import { HostReflect } from './host-globals.js';

const samples: object[] = [];

/** V8 forgets a layout with its last object, and with it all the code that it has compiled for that layout. */
export function keepLayout(sample: object): void {
  samples.push(sample);
}

/**
 * Call it once, with a throwaway object of a kind that is made in great numbers and holds sizes or addresses.
 *
 * V8 takes such fields for small integers until the first large value comes. After that, code that is already warm can
 * go on making objects in the old layout, and converting each: that made a random read take twice as long. A field that
 * has once held something other than a number never changes its layout.
 */
export function admitLargeNumbers(sample: object): void {
  for (const name of Object.keys(sample)) HostReflect.set(sample, name, undefined);
  keepLayout(sample);
}
