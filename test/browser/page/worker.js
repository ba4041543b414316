import { conform } from './conform.js';

self.onmessage = async ({ data }) => self.postMessage(await conform(data));
