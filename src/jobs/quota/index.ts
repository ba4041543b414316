export * from './administer.js';
export { rescanQuotas } from './rescan.js';
