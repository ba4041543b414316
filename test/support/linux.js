import { closeSync, constants, openSync, readSync, rmdirSync } from 'node:fs';
import { basename } from 'node:path';
import { checkPath } from './btrfs-progs.js';
import { attempt, run } from './commands.js';
import { makeScratch, withImageFiles, withWritableImageFiles } from './images.js';
import { withLoopDevices } from './loop-devices.js';

const WARNING_LEVEL = 4;
/** About a mount option, not about the volume. */
const DEPRECATION = /space cache v1 is being deprecated/;

/** The kernel's messages since the last call on this descriptor. */
function readKernelLog(fd) {
  const buffer = Buffer.alloc(8192);
  const messages = [];
  for (;;) {
    try {
      const [, priority, text] = /^(\d+),[^;]*;(.*)/.exec(buffer.toString('utf8', 0, readSync(fd, buffer)));
      messages.push({ level: priority & 7, text });
    } catch (error) {
      if (error.code === 'EAGAIN') return messages;
      // EPIPE says that the ring has overwritten older messages.
      if (error.code !== 'EPIPE') throw error;
    }
  }
}

/** Runs `work`, and fails if btrfs complains about one of `loops` meanwhile. */
async function watchingKernelLog(loops, allow, work) {
  const ours = new RegExp(`btrfs.*\\b(${loops.map((loop) => basename(loop)).join('|')})\\b`, 'i');
  const fd = openSync('/dev/kmsg', constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    readKernelLog(fd);
    const [outcome] = await Promise.allSettled([work()]);
    const complaints = readKernelLog(fd)
      .filter(({ level, text }) => level <= WARNING_LEVEL && ours.test(text))
      .map(({ text }) => text)
      .filter((text) => !DEPRECATION.test(text) && !allow?.test(text));
    if (complaints.length > 0) {
      throw new Error(`Linux complained:\n${complaints.slice(0, 30).join('\n')}`, { cause: outcome.reason });
    }
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  } finally {
    closeSync(fd);
  }
}

async function unmount(directory) {
  const { status, stderr } = await attempt('umount', [directory]);
  if (status === 0) return;
  await run('umount', ['--lazy', directory]);
  throw new Error(`the mount was still in use when its work ended: ${stderr}`);
}

async function whileMounted(loops, options, work, through = 0) {
  const directory = makeScratch().path;
  try {
    const all = [...options, ...loops.map((loop) => `device=${loop}`)];
    await run('mount', ['-t', 'btrfs', '-o', all.join(','), loops[through], directory]);
    try {
      return await work(directory, loops);
    } finally {
      await unmount(directory);
    }
  } finally {
    // Not recursive: if it is still a mount point, the files are the image's.
    rmdirSync(directory);
  }
}

/**
 * Lets Linux mount a volume that passes `btrfs check`, and gives the result of `work(directory, loopDevices)`.
 *
 * `images` is a path, a `MemoryDevice` (which gets Linux's changes back) or a list of them. `mountOptions` is text such
 * as `'compress=zstd,noatime'`, or a list. It fails if the kernel logs a btrfs warning or error for these devices;
 * `allow` matches the lines, of the log or of `btrfs check`, that the test expects. `through` is the index of
 * the device that `mount` is given, 0 by default.
 */
export function withLinuxMount(images, mountOptions, work, { allow, through } = {}) {
  const options = [mountOptions ?? []].flat().flatMap((text) => text.split(',').filter(Boolean));
  const withFiles = options.includes('ro') ? withImageFiles : withWritableImageFiles;
  return withFiles(images, (paths) =>
    withLoopDevices(paths, async (loops) => {
      await checkPath(loops[0], { allow });
      return watchingKernelLog(loops, allow, () => whileMounted(loops, options, work, through));
    }),
  );
}

/**
 * Lets Linux mount parts of a volume read-only and degraded, and runs `work(directory)` on each. `parts` are lists of
 * some of `paths`. `btrfs check` judges the whole volume first, as it cannot rebuild two columns of raid6.
 */
export async function withDegradedLinuxMounts(paths, parts, work) {
  await withLoopDevices(paths, ([first]) => checkPath(first));
  for (const part of parts) {
    await withLoopDevices(part, (loops) =>
      watchingKernelLog(loops, /is missing/, () => whileMounted(loops, ['ro', 'degraded'], work)),
    );
  }
}
