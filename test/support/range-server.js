// A web server on loopback that honours range requests, and can be told not to.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';

/**
 * Serves a device until the running test ends. The result has the `url` and the `requests` so far. Its `device` and
 * `headers` may be replaced, and an `intercept(request, response)` that returns true has answered in its place.
 */
export async function serveRanges(device, headers = { ETag: '"1"' }) {
  const site = { device, headers, requests: [], bytes: 0, intercept: undefined };
  const server = createServer(async (request, response) => {
    site.requests.push(request.headers);
    if (await site.intercept?.(request, response)) return;
    const { size } = site.device;
    if (request.method !== 'GET') return response.writeHead(200, { ...site.headers, 'Content-Length': size }).end();
    const [start, last] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.range).slice(1).map(Number);
    if (start >= size) return response.writeHead(416, site.headers).end();
    const body = Buffer.alloc(Math.min(last + 1, size) - start);
    await site.device.read(body, start);
    site.bytes += body.length;
    const range = `bytes ${start}-${start + body.length - 1}/${size}`;
    response.writeHead(206, { ...site.headers, 'Content-Range': range, 'Content-Length': body.length }).end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return Object.assign(site, { url: `http://127.0.0.1:${server.address().port}/disk.img` });
}
