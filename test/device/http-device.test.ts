import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { HttpDevice } from '../../src/device/http-device.js';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { OverlayDevice } from '../../src/device/overlay-device.js';
import { describeConformance, expectFailure, readBytes } from '../support/conformance.js';
import { useFakeTimers } from '../support/fake-timers.js';
import { serveRanges } from '../support/range-server.js';

const [BLOCK, MiB] = [1 << 16, 1 << 20];
const image = randomBytes(8 * MiB);
const serveImage = (headers?) => serveRanges(MemoryDevice.from(image), headers);
const open = async (device, options?) => HttpDevice.open((await serveRanges(device)).url, options);
const expectImage = async (device, offset, length) =>
  expect((await readBytes(device, offset, length)).equals(image.subarray(offset, offset + length))).toBe(true);

describeConformance('conformance', { create: (contents) => open(MemoryDevice.from(contents)) });
describeConformance('with no cache, under an overlay', {
  create: async (contents) => new OverlayDevice(await open(MemoryDevice.from(contents), { cacheSize: 0 })),
  createLarge: async (size) => new OverlayDevice(await open(new MemoryDevice(size))),
});

it('reads past 4 GiB, and an image smaller than a block', async () => {
  const [large, data] = [new MemoryDevice('5G'), image.subarray(0, 1024)];
  await large.write(data, large.size - 1024);
  expect(await readBytes(await open(large), large.size - 1024)).toEqual(data);
  expect(await readBytes(await open(MemoryDevice.from(data)))).toEqual(data);
});

it('merges neighbouring and repeated reads into one request, and then needs none', async () => {
  const site = await serveImage();
  const device = await HttpDevice.open(site.url);
  const readAll = () => Promise.all([5, 3, 4, 4, 6, 20].map((block) => expectImage(device, block * BLOCK + 512, 4096)));
  await readAll();
  await readAll();
  const ranges = [
    [0, 2],
    [3, 7],
    [20, 21],
  ].map(([first, end]) => `bytes=${first * BLOCK}-${end * BLOCK - 1}`);
  expect(site.requests.map(({ range }) => range).sort()).toEqual(ranges.sort());
  expect(device.stats).toEqual({ requests: 3, bytes: 7 * BLOCK, cached: 7 * BLOCK });
});

it('bounds its cache, and keeps what was used last', async () => {
  const device = await open(MemoryDevice.from(image), { cacheSize: '256K' });
  for (let block = 2; block < 12; block++) {
    await expectImage(device, block * BLOCK, 512);
    await expectImage(device, 0, 512);
  }
  expect(device.stats.requests).toBe(11);
  await expectImage(device, 0, image.length);
  expect(device.stats.cached).toBe(4 * BLOCK);
});

it("sends the caller's headers and the URL's password, and keeps secrets out of errors", async () => {
  const site = await serveImage();
  const url = `${site.url.replace('//', '//me:hidden%21@')}?signature=hidden`;
  const device = await HttpDevice.open(url, { headers: { 'X-Token': 't' } });
  site.intercept = (_, response) => response.writeHead(403).end();
  await expectFailure(readBytes(device, MiB, 512), 'EACCES', /^(?!.*hidden).*403 Forbidden/);
  const sent = expect.objectContaining({ 'x-token': 't', authorization: `Basic ${btoa('me:hidden!')}` });
  expect(site.requests).toEqual([sent, sent]);
});

const partial = (response, range, body, more = {}) =>
  response.writeHead(206, { ETag: '"1"', 'Content-Range': `bytes ${range}/${image.length}`, ...more }).end(body);

it.each([
  ['a busy server', (_, response) => response.writeHead(503).end()],
  ['a dropped connection', (request) => request.socket.destroy()],
  ['a short body', (_, response) => partial(response, `${MiB}-${MiB + BLOCK - 1}`, 'short')],
  ['silence', () => true],
  ['a part of the range', (_, response) => partial(response, `${MiB}-${MiB + 99}`, image.subarray(MiB, MiB + 100))],
])('asks again after %s', async (_, fault) => {
  const site = await serveImage();
  const device = await HttpDevice.open(site.url, { timeout: 500 });
  site.intercept = vi.fn().mockImplementationOnce(fault);
  await expectImage(device, MiB, BLOCK);
  expect(site.intercept).toHaveBeenCalledTimes(2);
});

it('asks for the uncompressed size where a range does not give it', async () => {
  const site = await serveImage();
  site.intercept = ({ method, headers }, response) => {
    if (method === 'HEAD') {
      const compressed = headers['accept-encoding'].includes('gzip');
      return compressed && response.writeHead(200, { 'Content-Encoding': 'gzip', 'Content-Length': MiB }).end();
    }
    const [start, last] = headers.range.match(/\d+/g).map(Number);
    return response
      .writeHead(206, { 'Content-Range': `Bytes ${start}-${last}/*` })
      .end(image.subarray(start, last + 1));
  };
  const device = await HttpDevice.open(site.url);
  await expectImage(device, 5 * MiB, BLOCK);
  expect([device.size, device.stats.requests]).toEqual([image.length, 3]);
});

it.each([
  ['seconds', () => '1'],
  ['a date', () => new Date(Date.now() + 2000).toUTCString()],
])('waits for a Retry-After that is %s', async (_, when) => {
  const site = await serveImage();
  const times = [];
  site.intercept = (_, response) =>
    times.push(performance.now()) === 1 && response.writeHead(429, { 'Retry-After': when() }).end();
  await HttpDevice.open(site.url);
  expect(times[1] - times[0]).toBeGreaterThan(900);
});

it('waits all of a long Retry-After, and lets no other read ask meanwhile', async () => {
  const site = await serveImage();
  const device = await HttpDevice.open(site.url);
  useFakeTimers(['setTimeout', 'clearTimeout', 'Date']);
  const asked = vi.spyOn(globalThis, 'fetch');
  asked.mockResolvedValueOnce(new Response(null, { status: 503, headers: { 'Retry-After': '15' } }));
  const reads = [expectImage(device, MiB, 512)];
  while (asked.mock.calls.length === 0) await setImmediate();
  await vi.advanceTimersByTimeAsync(1000);
  reads.push(expectImage(device, 2 * MiB, 512));
  await setImmediate();
  await vi.advanceTimersByTimeAsync(13_999);
  expect(asked).toHaveBeenCalledTimes(1);
  await vi.advanceTimersByTimeAsync(1);
  await Promise.all(reads);
});

it('fails at once while a Retry-After is longer than its timeout', async () => {
  const site = await serveImage();
  const device = await HttpDevice.open(site.url);
  site.intercept = (_, response) => response.writeHead(429, { 'Retry-After': '3600' }).end();
  for (const offset of [MiB, 2 * MiB])
    await expectFailure(readBytes(device, offset, 512), 'EIO', /seconds .Retry-After/);
  expect(site.requests.length).toBe(2);
});

describe('a URL that redirects to each of its mirrors in turn', () => {
  async function serveMirrors(...devices) {
    const mirrors = await Promise.all(devices.map((device, index) => serveRanges(device, { ETag: `"${index}"` })));
    const site = await serveImage();
    site.intercept = (_, response) => {
      const turn = site.requests.length - 1;
      return response.writeHead(302, { Location: `${mirrors[turn % mirrors.length].url}?signature=${turn}` }).end();
    };
    return { site, mirrors };
  }
  const copy = () => MemoryDevice.from(image);
  const gone = (_, response) => response.writeHead(404).end();

  it('keeps the first, and sends it no password', async () => {
    const { site, mirrors } = await serveMirrors(copy(), copy());
    const device = await HttpDevice.open(site.url.replace('//', '//me:secret@'), { headers: { Cookie: 'a=b' } });
    await expectImage(device, 0, image.length);
    expect([site, ...mirrors].map(({ requests }) => requests.length)).toEqual([1, 3, 0]);
    expect(mirrors[0].requests.filter(({ authorization, cookie }) => authorization ?? cookie)).toEqual([]);
  });

  it.each([
    ['loses the file', gone],
    ['is busy', (_, response) => response.writeHead(503).end()],
    ['drops connections', (request) => request.socket.destroy()],
  ])('moves to the next when that %s, even with no retries', async (_, fault) => {
    const { site, mirrors } = await serveMirrors(copy(), copy());
    const device = await HttpDevice.open(site.url, { retries: 0 });
    mirrors[0].intercept = fault;
    for (const offset of [MiB, 2 * MiB]) await expectImage(device, offset, 512);
    expect([site, ...mirrors].map(({ requests }) => requests.length)).toEqual([2, 2, 3]);
  });

  it('moves to one that only its query tells from the first', async () => {
    const { site, mirrors } = await serveMirrors(copy());
    site.intercept = (_, response) =>
      response.writeHead(302, { Location: `${mirrors[0].url}?mirror=${site.requests.length}` }).end();
    const device = await HttpDevice.open(site.url, { retries: 0 });
    mirrors[0].intercept = ({ url }, response) => url.endsWith('=1') && gone(url, response);
    mirrors[0].headers = { ETag: '"of the second"' };
    await expectImage(device, MiB, 512);
  });

  it('follows a server that begins to redirect later', async () => {
    const { site } = await serveMirrors(copy());
    const redirect = site.intercept;
    site.intercept = () => false;
    const device = await HttpDevice.open(site.url, { retries: 0 });
    site.intercept = redirect;
    await expectImage(device, MiB, 512);
  });

  it('gets a new signature when the old one expires, and still notices a change', async () => {
    const { site, mirrors } = await serveMirrors(copy());
    const device = await HttpDevice.open(site.url);
    mirrors[0].intercept = ({ url }, response) => url.endsWith('=0') && response.writeHead(403).end();
    await expectImage(device, MiB, 512);
    mirrors[0].headers = { ETag: '"new"' };
    for (const offset of [2 * MiB, 0]) await expectFailure(readBytes(device, offset, 512), 'ESTALE', /has changed/);
  });

  it.each([
    ['other bytes', () => MemoryDevice.from(Buffer.from(image).fill(0, BLOCK, BLOCK + 32))],
    ['another size', () => MemoryDevice.from(image.subarray(0, 4 * MiB))],
    ['too few bytes', () => MemoryDevice.from(image.subarray(0, BLOCK))],
  ])('takes nothing from one with %s', async (_, other) => {
    const { site, mirrors } = await serveMirrors(copy(), other(), copy());
    const device = await HttpDevice.open(site.url, { retries: 0 });
    mirrors[0].intercept = gone;
    await expectFailure(readBytes(device, MiB, 512), 'ESTALE', /has changed/);
    await expectImage(device, MiB, 512);
  });
});

it('backs off, gives up after its retries, and does not remember the failure', async () => {
  const site = await serveImage();
  const device = await HttpDevice.open(site.url, { retries: 2 });
  const times = [];
  site.intercept = (_, response) => times.push(performance.now()) && response.writeHead(500).end();
  await expectFailure(readBytes(device, MiB, 512), 'EIO', /try 3.*500/);
  expect([times.length, times[1] - times[0] > 90, times[2] - times[1] > 190]).toEqual([3, true, true]);
  site.intercept = undefined;
  await expectImage(device, MiB, 512);
});

it.each([
  ['ENOTSUP', /ignores range requests/, (response) => response.writeHead(200).write('an endless image') || true],
  ['ENOENT', /404/, (response) => response.writeHead(404).end()],
  ['EINVAL', /is empty/, (response) => response.writeHead(416).end()],
  ['EPROTO', /for a request from 0/, (response) => partial(response, '1-2', 'ab')],
  ['EPROTO', /more bytes than/, (response) => partial(response, '0-1', 'abc')],
  ['EPROTO', /announced/, (response) => partial(response, `0-${MiB}`, '')],
  ['EPROTO', /Content-Range/, (response) => response.writeHead(206).end('ab')],
  ['ETIMEDOUT', /silent/, () => true],
])('reports %s %s', async (code, words, answer) => {
  const site = await serveImage();
  site.intercept = (_, response) => answer(response);
  await expectFailure(HttpDevice.open(site.url, code === 'ETIMEDOUT' ? { timeout: 50, retries: 0 } : {}), code, words);
  expect(site.requests.length).toBeLessThan(2);
});

it.each([
  [{ ETag: '"1"' }, { headers: { ETag: '"2"' } }],
  [
    { 'Last-Modified': 'Mon, 01 Jan 2024 00:00:00 GMT' },
    { headers: { 'Last-Modified': 'Tue, 02 Jan 2024 00:00:00 GMT' } },
  ],
  [{}, { device: new MemoryDevice('9M') }],
  [{}, { device: new MemoryDevice('1K') }],
])('notices change %# of the image, and then refuses even cached reads', async (headers, change) => {
  const site = await serveImage(headers);
  const device = await HttpDevice.open(site.url);
  Object.assign(site, change);
  for (const offset of [MiB, 0]) await expectFailure(readBytes(device, offset, 512), 'ESTALE', /has changed/);
});

it.each(['ABORT_ERR', 'EBADF'])('ends running and queued reads with %s', async (code) => {
  const [site, controller] = [await serveImage(), new AbortController()];
  const device = await HttpDevice.open(site.url, { signal: controller.signal });
  site.intercept = () => true;
  const reads = Promise.allSettled(Array.from({ length: 10 }, (_, i) => readBytes(device, (i + 1) * 2 * BLOCK, 512)));
  await vi.waitUntil(() => site.requests.length === 7, 10_000);
  if (code === 'EBADF') await device.close();
  else controller.abort();
  expect((await reads).map(({ reason }) => reason.code)).toEqual(Array(10).fill(code));
  expect(device.stats.requests).toBe(7);
});

it('refuses bad arguments', async () => {
  const { url } = await serveImage();
  await expectFailure(HttpDevice.open('disk.img'), 'EINVAL', /not an http/);
  for (const options of [{ retries: -1 }, { timeout: 0 }, { cacheSize: 'big' }, { headers: { 'a b': '' } }]) {
    await expectFailure(HttpDevice.open(url, options), 'EINVAL', new RegExp(Object.keys(options)[0]));
  }
});
