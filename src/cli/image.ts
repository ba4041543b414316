import { applyMountOptions, DEFAULT_SETTINGS, type MountOptions } from '../api/arguments/options.js';
import type { FileSystem } from '../api/file-system.js';
import { ignore } from '../base/errors.js';
import { parseSize } from '../base/size.js';
import { openImage } from '../node/images.js';
import type { Call } from './call.js';
import { asUsage } from './usage-error.js';
import { parseCount, parseSubvolume, parseThreads, squeeze } from './values.js';

/** The options that building and opening have in common. */
export function commonOptions(call: Call): MountOptions {
  const options = {
    partition: call.value('partition', parseCount),
    diskSectorSize: call.value('disk-sector-size', parseSize),
    threadPool: call.value('threads', parseThreads),
    compress: call.value('compress', squeeze),
    compressForce: call.value('compress-force', squeeze),
  };
  asUsage(() => applyMountOptions(DEFAULT_SETTINGS, options));
  return options;
}

async function withImage(call: Call, readOnly: boolean, work: (fs: FileSystem) => Promise<unknown>): Promise<void> {
  const fs = await openImage([call.operands[0], ...call.all('device')], {
    ...commonOptions(call),
    subvolume: call.value('subvolume', parseSubvolume),
    degraded: call.has('degraded'),
    rescue: call.has('rescue'),
    readOnly,
    // Each is among the warnings too.
    onError: ignore,
  });
  let shown = 0;
  const showWarnings = (): void => {
    while (shown < fs.warnings.length) call.warn(fs.warnings[shown++]);
  };
  try {
    showWarnings();
    await work(fs);
  } catch (error) {
    await fs.unmount().catch(ignore);
    throw error;
  } finally {
    showWarnings();
  }
  await fs.unmount().finally(showWarnings);
}

/** Runs `work` on the volume that the first operand names, which is opened read-only. */
export function reading(call: Call, work: (fs: FileSystem) => Promise<unknown>): Promise<void> {
  return withImage(call, true, work);
}

/** The same for work that changes it. */
export function writing(call: Call, work: (fs: FileSystem) => Promise<unknown>): Promise<void> {
  call.guard();
  return withImage(call, false, work);
}
