// Servers that no package provides: very old ones, and broken ones.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { expectFailure, readBytes } from '../../support/conformance.js';
import { tempPath } from '../../support/judges.js';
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

it('says that nobody listens', () =>
  expectFailure(connect(`nbd+unix://?socket=${tempPath()}`), 'ENOENT', /cannot open/));
