/**
 * The devices of a browser.
 * @packageDocumentation
 */

/// <reference lib="esnext.disposable" preserve="true" />

export { BlobDevice } from './blob-device.js';
export { OpfsDevice } from './opfs-device.js';
