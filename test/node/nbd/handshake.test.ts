// Servers that no package provides: very old ones, and broken ones.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { expectFailure, readBytes } from '../../support/conformance.js';
import { run, tempPath } from '../../support/judges.js';
import { connect } from './serving.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const GREETING = Buffer.from('NBDMAGICIHAVEOPT\0\x01', 'latin1');
const reply = (type, data = '') =>
  hex(`0003e889045565a9 00000007 ${type} ${hex(data).length.toString(16).padStart(8, '0')} ${data}`);
const EXPORT = reply('00000003', '0000 0000000000100000 0005');
const ACK = reply('00000001');

/** Sends `opening` whatever the client says, and `answer` to a request. */
async function serveBytes(opening, answer?) {
  const path = tempPath('socket');
  const server = createServer((socket) => {
    socket.on('error', () => socket.destroy()).write(Buffer.concat(opening));
    socket.on('data', (bytes) => answer && bytes.includes(hex('25609513 0000 0000')) && socket.write(answer));
  }).listen(path);
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return `nbd+unix://?socket=${path}`;
}

it('names the export in the old way to a server that does not know the new one', async () => {
  const opening = [GREETING, reply('80000001'), hex('0000000000100000 0005'), Buffer.alloc(124)];
  const data = Buffer.alloc(512, 7);
  const device = await connect(
    await serveBytes(opening, Buffer.concat([hex('67446698 00000000 0000000000000001'), data])),
  );
  expect([device.size, await readBytes(device, 0, 512)]).toEqual([1 << 20, data]);
});

it.each([
  ['EPROTO', /not an NBD server/, [Buffer.from('SSH-2.0-OpenSSH\r\n')]],
  ['ENOTSUP', /too old/, [Buffer.from('NBDMAGIC'), hex('0000420281861253 0000000000100000')]],
  ['EPROTO', /did not give/, [GREETING, ACK]],
  ['EPROTO', /malformed/, [GREETING, hex('0003e889045565a9 00000007 00000003 ffffffff')]],
  ['EOVERFLOW', /2\^53/, [GREETING, reply('00000003', '0000 ffffffffffffffff 0005')]],
  ['EPROTO', /wants requests/, [GREETING, EXPORT, reply('00000003', '0003 00000003 00001000 00010000')]],
  ['EACCES', /"no"/, [GREETING, reply('80000002', '6e6f')]],
])('reports %s %s', async (code, words, opening) => expectFailure(connect(await serveBytes(opening)), code, words));

it('fails a request whose reply answers something else', async () => {
  const device = await connect(await serveBytes([GREETING, EXPORT, ACK], hex('67446698 00000000 0000000000000063')));
  await expectFailure(readBytes(device, 0, 512), 'EPROTO', /malformed/);
});

it('names a server that is out of memory', async () => {
  const device = await connect(await serveBytes([GREETING, EXPORT, ACK], hex('67446698 0000000c 0000000000000001')));
  await expectFailure(readBytes(device, 0, 512), 'ENOMEM', /answered with ENOMEM/);
});

it.runIf(process.platform === 'linux')("keeps no process alive after a host's first address has refused", async () => {
  const server = createServer((socket) => {
    socket.on('error', () => socket.destroy()).write(Buffer.concat([GREETING, EXPORT, ACK]));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  const { port } = server.address();
  // Binding the first address proves that nobody else listens there.
  const vacated = createServer().listen(port, '127.0.0.2');
  await once(vacated, 'listening');
  await once(vacated.close(), 'close');
  const script = `import dns from 'node:dns';
    import { NbdDevice } from './dist/node/nbd/nbd-device.js';
    dns.lookup = (host, options, done) =>
      setImmediate(done, null, ['127.0.0.2', '127.0.0.1'].map((address) => ({ address, family: 4 })));
    console.log((await NbdDevice.connect('nbd://localhost:${port}')).size);`;
  expect(await run(process.execPath, ['--input-type=module', '-e', script], { timeout: 20_000 })).toBe('1048576\n');
});

it('says that nobody listens', () =>
  expectFailure(connect(`nbd+unix://?socket=${tempPath()}`), 'ENOENT', /cannot open/));

/** Gives each request to `onRequest`, which answers, now or later, with an error number. `log` has the commands. */
async function serveRequests(onRequest) {
  const [path, log] = [tempPath('socket'), []];
  const server = createServer((socket) => {
    socket.on('error', () => socket.destroy()).write(Buffer.concat([GREETING, EXPORT, ACK]));
    let bytes = Buffer.alloc(0);
    socket.on('data', (more) => {
      bytes = Buffer.concat([bytes, more]);
      for (let at; (at = bytes.indexOf(hex('25609513'))) >= 0 && bytes.length >= at + 28;) {
        const header = bytes.subarray(at, at + 28);
        bytes = bytes.subarray(at + 28);
        log.push(['read', 'write', 'disconnect', 'flush'][header[7]]);
        const answer = (error) =>
          socket.write(Buffer.from([...hex('67446698 000000'), error, ...header.subarray(8, 16)]));
        if (log.at(-1) === 'disconnect') socket.end();
        else onRequest(log.length, answer, socket);
      }
    });
  }).listen(path);
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return { device: await connect(`nbd+unix://?socket=${path}`), log };
}

it('ends the device if a server that is still up may carry out an unanswered write', async () => {
  const { device, log } = await serveRequests((count, answer, socket) => (count === 1 ? socket.destroy() : answer(0)));
  await expectFailure(device.write(new Uint8Array(512), 0), 'EIO', /may yet land/);
  await expectFailure(device.flush(), 'EIO', /may yet land/);
  expect(log.filter((command) => command !== 'disconnect')).toEqual(['write']);
});

it('waits for its answers and says goodbye to a server that is shutting down', async () => {
  const ESHUTDOWN = 108;
  const { device, log } = await serveRequests((count, answer) => {
    if (count === 2) setTimeout(() => answer(0, log.push('late answer')), 20);
    else answer(count === 1 ? ESHUTDOWN : 0);
  });
  await Promise.all([0, 512].map((offset) => device.write(new Uint8Array(512), offset)));
  expect(log).toEqual(['write', 'write', 'late answer', 'disconnect', 'write', 'write']);
});
