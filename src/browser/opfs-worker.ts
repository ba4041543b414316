// The script of the worker that holds a file for a page's main thread.
import { type OpfsCall, OpfsFile } from './opfs-file.js';
import type { OpfsReply } from './opfs-proxy.js';

const file = new OpfsFile();
const post = (reply: OpfsReply): void => self.postMessage(reply);

self.onmessage = ({ data: [id, call] }: MessageEvent<[number, OpfsCall]>) => {
  file.call(call).then(
    (result) => post({ id, result }),
    ({ name, message }: Error) => post({ id, failure: { name, message } }),
  );
};
