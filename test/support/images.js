// Image files for the judges. No test framework is imported here, so that benchmarks can use it too.
import { closeSync, ftruncateSync, mkdtempSync, openSync, readSync, rmSync, statSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseSize } from '../../dist/base/size.js';

const STEP = 1 << 20;
const HOLE = Buffer.alloc(1 << 16);

/** A new directory, and the way to remove it. */
export function makeScratch() {
  const path = mkdtempSync(join(tmpdir(), 'btrfs-ts-'));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}

/** Makes `path` a sparse file of zeros. */
export function makeSparseFile(path, size) {
  const fd = openSync(path, 'w');
  try {
    ftruncateSync(fd, parseSize(size));
  } finally {
    closeSync(fd);
  }
  return path;
}

/** Copies the ranges, leaving out every 64 KiB that is all zeros. */
async function copySparse(ranges, read, write) {
  const buffer = Buffer.alloc(STEP);
  for (const { offset, length } of ranges) {
    for (let done = 0; done < length; done += STEP) {
      const bytes = buffer.subarray(0, Math.min(STEP, length - done));
      await read(bytes, offset + done);
      for (let at = 0; at < bytes.length; at += HOLE.length) {
        const part = bytes.subarray(at, at + HOLE.length);
        if (!part.equals(HOLE.subarray(0, part.length))) await write(part, offset + done + at);
      }
    }
  }
}

/** Saves any device as a sparse image file. One with `writtenRanges` costs only what it holds. */
export async function saveImage(device, path) {
  const fd = openSync(makeSparseFile(path, device.size), 'r+');
  try {
    await copySparse(
      device.writtenRanges?.() ?? [{ offset: 0, length: device.size }],
      (into, offset) => device.read(into, offset),
      (data, offset) => writeSync(fd, data, 0, data.length, offset),
    );
  } finally {
    closeSync(fd);
  }
  return path;
}

/** Replaces the contents of a device whose `discard` leaves zeros, such as a `MemoryDevice`, with an image file's. */
export async function loadImageInto(device, path) {
  const fd = openSync(path, 'r');
  try {
    await device.discard(0, device.size);
    await copySparse(
      [{ offset: 0, length: statSync(path).size }],
      (into, offset) => readSync(fd, into, 0, into.length, offset),
      (data, offset) => device.write(data, offset),
    );
    await device.flush();
  } finally {
    closeSync(fd);
  }
  return device;
}

/** Calls `work` with a path for each image: a path, a device with a `path`, any other device, or a list of these. */
export async function withImageFiles(images, work) {
  let scratch;
  try {
    const paths = [];
    for (const image of [images].flat()) {
      const path = typeof image === 'string' ? image : image.path;
      paths.push(path ?? (await saveImage(image, join((scratch ??= makeScratch()).path, `${paths.length}.img`))));
    }
    return await work(paths);
  } finally {
    scratch?.remove();
  }
}

/** Like `withImageFiles`, and a device that was copied to a file gets back what `work` changed there. */
export function withWritableImageFiles(images, work) {
  return withImageFiles(images, async (paths) => {
    const result = await work(paths);
    for (const [i, image] of [images].flat().entries()) {
      if (typeof image !== 'string' && image.path === undefined) await loadImageInto(image, paths[i]);
    }
    return result;
  });
}
