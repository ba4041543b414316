import type { MountOptions } from '../api/arguments/options.js';
import type { FileSystem } from '../api/file-system.js';
import { preloadAll } from '../api/preload-all.js';
import { Scheduler } from '../task/scheduler.js';
import { type CreateImageOptions, type ImagePaths, mountImage, mountNewImage } from './images.js';

/** `openImage` with `synchronous` set, before it returns. It takes files and block devices, and no server. @public */
export function openImageSync(paths: ImagePaths, options: MountOptions = {}): FileSystem {
  preloadAll();
  return new Scheduler(true).block(mountImage(paths, options));
}

/** `createImage` with `synchronous` set, before it returns. It takes files and block devices, and no server. @public */
export function createImageSync(paths: ImagePaths, options: CreateImageOptions = {}): FileSystem {
  preloadAll();
  return new Scheduler(true).block(mountNewImage(paths, options));
}
