import { MessagePort, Worker } from 'node:worker_threads';
import { expect, it, vi } from 'vitest';
import { finish, newVolume, prose } from '../support/volume.js';

it('tells onError of a worker that dies, and loses none of its work', async () => {
  let onError;
  const heard = new Promise((resolve) => (onError = resolve));
  const { fs, device } = await newVolume({ options: { threadPool: 1, compress: 'zstd', onError } });
  // The pool asks the process to wait for a worker just before it sends that one work.
  const referenced = vi.spyOn(Worker.prototype, 'ref');
  const { postMessage } = MessagePort.prototype;
  const posted = vi.spyOn(MessagePort.prototype, 'postMessage').mockImplementation(function (message, transfer) {
    // Node starts a worker through a port too.
    if (!message?.items) return postMessage.call(this, message, transfer);
    void referenced.mock.contexts.at(-1).terminate();
    posted.mockImplementation(postMessage);
  });
  const data = prose(8 << 20);
  await fs.writeFile('/file', data, { flush: true });
  expect(posted.mock.calls.some(([message]) => message?.items)).toBe(true);
  expect((await heard).message).toMatch(/a worker thread failed: it exited with status/);
  expect(fs.warnings).toEqual([(await heard).reason]);
  expect((await fs.readFile('/file')).equals(data)).toBe(true);
  await finish(fs, device);
});
