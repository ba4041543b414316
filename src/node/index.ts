/**
 * Volumes in image files and on block devices, for Node.
 * @packageDocumentation
 */

/// <reference lib="esnext.disposable" preserve="true" />

export { buildImage, type BuildImageOptions } from './build-image.js';
export { FileDevice } from './file-device.js';
export { createImage, type CreateImageOptions, type ImagePaths, openImage } from './images.js';
export { createImageSync, openImageSync } from './images-sync.js';
export { NbdDevice, type NbdOptions } from './nbd/nbd-device.js';
export { openDevice } from './open-device.js';
export { exportFiles, type HostOptions, type HostSource, importFiles } from './trees.js';
