// All that a test needs to call in an outside judge. The modules behind this one work without vitest.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it, onTestFinished } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { isRequired, whyMissing } from './availability.js';
import { loadImageInto, makeScratch, makeSparseFile } from './images.js';

export { btrfs, btrfsCheck, mkfsBtrfs } from './btrfs-progs.js';
export { attempt, run } from './commands.js';
export { saveImage } from './images.js';
export { withDegradedLinuxMounts, withLinuxMount } from './linux.js';
export { withLoopDevices } from './loop-devices.js';

/** A directory that is removed when the running test ends. */
export function tempDir() {
  const { path, remove } = makeScratch();
  onTestFinished(remove);
  return path;
}

/** A path where nothing is yet, cleaned up when the running test ends. */
export function tempPath(name = 'disk.img') {
  return join(tempDir(), name);
}

/** A sparse file of zeros that is removed when the running test ends. */
export function tempImage(size = '128M') {
  return makeSparseFile(tempPath(), size);
}

/** An image file's contents as a `MemoryDevice`. */
export function loadImage(path) {
  return loadImageInto(new MemoryDevice(statSync(path).size), path);
}

function judged(define, judges) {
  const missing = judges.filter(whyMissing);
  if (missing.length === 0) return define;
  const reason = missing.map(whyMissing).join('; ');
  const fail = () => Promise.reject(new Error(`CI must have this judge, but ${reason}`));
  const stand = (name) => {
    if (missing.some(isRequired)) return it(name, fail);
    // The default reporter counts skipped tests without naming them.
    process.stderr.write(`skipped, as ${reason}: ${name}\n`);
    return it(name, ({ skip }) => skip(reason));
  };
  return Object.assign(stand, { each: () => stand, for: () => stand });
}

/** `describe` for tests that need judges: `'linux'`, `'btrfs-progs'` or commands, as in `describeWith('zstd')(…)`. */
export const describeWith = (...judges) => judged(describe, judges);
/** The same for one test. Both have `.each`. */
export const itWith = (...judges) => judged(it, judges);

export const describeWithProgs = describeWith('btrfs-progs');
export const describeWithLinux = describeWith('linux');
export const itWithProgs = itWith('btrfs-progs');
export const itWithLinux = itWith('linux');
