/**
 * The devices of a browser.
 * @packageDocumentation
 */
export { BlobDevice } from './blob-device.js';
export { OpfsDevice } from './opfs-device.js';
