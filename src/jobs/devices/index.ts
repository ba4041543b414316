export { addDevice } from './add.js';
export { removeDevice } from './remove.js';
export { replaceDevice } from './replace.js';
export { resizeDevice } from './resize.js';
export { sprout } from './sprout.js';
