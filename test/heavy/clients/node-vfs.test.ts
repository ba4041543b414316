import { join, resolve } from 'node:path';
import { expect } from 'vitest';
import { runProgram } from '../../support/examples.js';
import { itWith, loadImage, tempDir } from '../../support/judges.js';
import { NEWEST_NODE } from '../../support/runtimes.js';
import { finish, mountForTest } from '../../support/volume.js';

const PROGRAM = `
  import assert from 'node:assert/strict';
  import fs from 'node:fs';
  import { createRequire } from 'node:module';
  import { text } from 'node:stream/consumers';
  import { pipeline } from 'node:stream/promises';
  import { promisify } from 'node:util';
  import vfs from 'node:vfs';
  import { toNodeFs } from 'btrfs-ts/fs';
  import { createImage } from 'btrfs-ts/node';
  import { vfsProvider } from ${JSON.stringify(resolve('examples/adapters/node-vfs.js'))};

  const volume = await createImage('disk.img', { size: '128M', synchronous: true });
  const mounted = vfs.create(vfsProvider(toNodeFs(volume)));
  const top = mounted.mount();

  fs.mkdirSync(top + '/app/node_modules/half', { recursive: true });
  fs.writeFileSync(top + '/app/node_modules/half/index.js', 'module.exports = 21;');
  await fs.promises.writeFile(top + '/app/main.mjs', "import half from 'half'; export default 2 * half;");
  assert.equal((await import(top + '/app/main.mjs')).default, 42);
  assert.equal(createRequire(top + '/app/main.mjs')('half'), 21);

  await pipeline(['one ', 'two ', 'three'], fs.createWriteStream(top + '/text'));
  await pipeline(['T', 'WO'], fs.createWriteStream(top + '/text', { flags: 'r+', start: 4 }));
  assert.equal(await text(fs.createReadStream(top + '/text', { start: 4 })), 'TWO three');
  const fd = fs.openSync(top + '/text', 'r+');
  fs.writeSync(fd, 'ONE');
  fs.ftruncateSync(fd, 7);
  assert.equal(fs.fstatSync(fd).size, 7);
  fs.closeSync(fd);
  const handle = await fs.promises.open(top + '/text', 'a+');
  await handle.write(Buffer.from('!'));
  assert.equal((await handle.read(Buffer.alloc(3), 0, 3, 5)).buffer.toString(), 'WO!');
  await handle.close();

  await volume.subvolumes.snapshot('/', '/before');
  fs.symlinkSync('text', top + '/link');
  fs.chmodSync(top + '/link', 0o600);
  await promisify(fs.appendFile)(top + '/link', '?');
  assert.equal(await promisify(fs.readFile)(top + '/before/text', 'utf8'), 'ONE TWO!');
  fs.rmSync(top + '/app', { recursive: true });
  assert.throws(() => fs.statSync(top + '/app'), { code: 'ENOENT' });
  console.log(fs.readdirSync(top).sort().join());
  mounted.unmount();
  await volume.unmount();`;

itWith(NEWEST_NODE)('node:vfs puts a volume under node:fs, require and import', async () => {
  const cwd = tempDir();
  expect(await runProgram(PROGRAM, { cwd, command: [NEWEST_NODE, '--experimental-vfs'] })).toBe('before,link,text\n');
  const device = await loadImage(join(cwd, 'disk.img'));
  const volume = await mountForTest(device);
  expect(await volume.readFile('/text', 'utf8')).toBe('ONE TWO!?');
  expect((await volume.stat('/text')).mode).toBe(0o100600);
  await finish(volume, device);
});
