import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { NbdDevice } from '../../../src/node/nbd/nbd-device.js';
import { describeConformance, expectFailure, readBytes } from '../../support/conformance.js';
import { describeWith, run, tempDir, tempImage, tempPath } from '../../support/judges.js';
import { connect, serve } from './serving.js';

const block = (fill) => Buffer.alloc(4096, fill);

function conformsOn(title, command, argumentsFor, options?) {
  const open = async (path) => NbdDevice.connect((await serve(command, argumentsFor(path), options)).url);
  describeConformance(title, {
    create(contents) {
      const path = tempPath();
      fs.writeFileSync(path, contents);
      return open(path);
    },
    createLarge: title === 'read-only' ? undefined : (size) => open(tempImage(size)),
    reopen: (closed) => NbdDevice.connect(closed.url),
  });
}

describeWith('qemu-nbd')('qemu-nbd', () => {
  conformsOn('over TCP', 'qemu-nbd', (path) => ['--format=raw', '--discard=unmap', path], { tcp: true });
  conformsOn('read-only', 'qemu-nbd', (path) => ['--format=raw', '--read-only', path]);

  it('opens an export by its name', async () => {
    const { url } = await serve('qemu-nbd', ['--format=raw', '--export-name=pool/ü 1', tempImage('1M')], { tcp: true });
    await expectFailure(connect(`${url}other`), 'ENOENT', /no export 'other'/);
    expect((await connect(`${url}pool/%C3%BC%201`)).size).toBe(1 << 20);
  });

  it('trims, and gives the room back to the host', async () => {
    const path = tempImage('3G');
    const device = await connect((await serve('qemu-nbd', ['--format=raw', '--discard=unmap', path])).url);
    await device.write(randomBytes(1 << 20), device.size - (1 << 20));
    await device.flush();
    expect(fs.statSync(path).blocks).toBeGreaterThanOrEqual(2048);
    await device.discard(0, device.size);
    expect(fs.statSync(path).blocks).toBeLessThan(64);
  });
});

describeWith('nbdkit')('nbdkit', () => {
  const limits = (least) => [`blocksize-minimum=${least}`, 'blocksize-maximum=64K', 'blocksize-error-policy=error'];
  conformsOn('with a size limit', 'nbdkit', (path) => ['--filter=blocksize-policy', 'file', path, ...limits(512)]);

  it('writes parts of large blocks side by side', async () => {
    const { url } = await serve('nbdkit', ['--filter=blocksize-policy', 'memory', '1M', ...limits(4096)]);
    const [device, data] = [await connect(url), randomBytes(1536 * 40)];
    const offsets = Array.from({ length: 40 }, (_, i) => i * 1536);
    await Promise.all(offsets.map((at) => device.write(data.subarray(at, at + 1536), 512 + at)));
    await device.discard(512, 1024);
    expect((await readBytes(device, 512, data.length)).equals(data)).toBe(true);
  });

  it('trims in pieces that the server takes', async () => {
    const { url } = await serve('nbdkit', ['--filter=blocksize-policy', 'memory', '4M', ...limits(4096)]);
    const [device, data] = [await connect(url), randomBytes(4 << 20)];
    await device.write(data, 0);
    await device.discard(512, data.length - 1024);
    expect((await readBytes(device)).equals(data.fill(0, 4096, data.length - 4096))).toBe(true);
  });

  it('has many requests in flight, which are answered out of order', async () => {
    const log = tempPath('log');
    const filters = ['--filter=log', '--filter=delay', 'memory', '1M', 'delay-read=300ms', `logfile=${log}`];
    const device = await connect((await serve('nbdkit', filters)).url);
    const order = [];
    const reads = Array.from({ length: 8 }, () => readBytes(device, 0, 512).then(() => order.push('read')));
    await Promise.all([...reads, device.write(block(1), 4096).then(() => order.push('write'))]);
    expect(order[0]).toBe('write');
    const beforeFirstAnswer = fs.readFileSync(log, 'utf8').split('...Read')[0];
    expect(beforeFirstAnswer.match(/ Read id=/g)).toHaveLength(8);
  });

  it("passes on the server's errors, and goes on", async () => {
    const trigger = tempPath('fail');
    const faults = ['error=ENOSPC', 'error-rate=100%', `error-file=${trigger}`];
    const device = await connect((await serve('nbdkit', ['--filter=error', 'memory', '1M', ...faults])).url);
    await device.write(block(1), 0);
    fs.writeFileSync(trigger, '');
    await expectFailure(device.write(block(2), 0), 'ENOSPC');
    await expectFailure(readBytes(device), 'ENOSPC');
    fs.rmSync(trigger);
    expect(await readBytes(device, 0, 4096)).toEqual(block(1));
  });

  it('refuses writes when opened read-only, and everything when closed', async () => {
    const { url } = await serve('nbdkit', ['memory', '1M']);
    const device = await connect(url, { readOnly: true });
    await expectFailure(device.write(block(1), 0), 'EROFS');
    await expectFailure(device.discard(0, 4096), 'EROFS');
    const [bytes] = await Promise.all([readBytes(device), device.close()]);
    expect(bytes.equals(Buffer.alloc(1 << 20))).toBe(true);
    await expectFailure(readBytes(device), 'EBADF');
    await expectFailure(connect(url, { timeout: Infinity }), 'EINVAL', /timeout/);
    await expectFailure(connect(url, { tls: {} }), 'EINVAL', /nbds/);
  });

  describe('flushing', () => {
    const scripted = (...more) => [
      'eval',
      'get_size=echo 1M',
      'pread=head -c $3 /dev/zero',
      'pwrite=cat >/dev/null',
      ...more,
    ];

    it('never succeeds again after a failure', async () => {
      const failOnce = 'flush=[ -e $tmpdir/failed ] || { touch $tmpdir/failed; echo EIO >&2; exit 1; }';
      const device = await connect((await serve('nbdkit', scripted(failOnce))).url);
      await device.write(block(1), 0);
      for (let i = 0; i < 2; i++) await expectFailure(device.flush(), 'EIO', /writes may be lost/);
      expect(await readBytes(device, 4096, 4096)).toEqual(block(0));
    });

    it('does not write to a server that cannot flush, unless told to', async () => {
      const { url } = await serve('nbdkit', scripted());
      await expectFailure(connect(url), 'ENOTSUP', /cannot flush/);
      expect((await connect(url, { writeThrough: true })).readOnly).toBe(false);
    });

    it('forces each write where the server can only do that', async () => {
      const log = tempPath('log');
      const { url } = await serve('nbdkit', ['--filter=log', ...scripted('can_fua=echo native'), `logfile=${log}`]);
      await (await connect(url)).write(block(1), 0);
      expect(fs.readFileSync(log, 'utf8')).toMatch(/Write .* fua=1/);
    });
  });

  describe('a lost connection', () => {
    // This server forgets everything when it is killed.
    const forgetful = ['memory', '4M'];

    it('is made again, and the unflushed writes are resent in order', async () => {
      const server = await serve('nbdkit', forgetful, { tcp: true });
      const device = await connect(server.url);
      await device.write(block(9), 8192);
      await device.flush();
      const reused = block(0);
      for (let i = 1; i <= 50; i++) await device.write(reused.fill(i), (i % 2) * 4096);
      await server.kill();
      await vi.waitUntil(() => !device.connected, { interval: 1 });
      await Promise.all([device.flush(), device.write(block(7), 12288), server.start()]);
      const expected = Buffer.concat([block(50), block(49), block(0), block(7)]);
      expect((await readBytes(await connect(server.url), 0, 16384)).equals(expected)).toBe(true);
    });

    it('sends the requests in flight again', async () => {
      const server = await serve('nbdkit', ['--filter=delay', ...forgetful, 'delay-write=60']);
      const device = await connect(server.url);
      const writing = device.write(block(3), 0);
      await server.kill();
      // Only a refused connection tells that the old write is gone.
      await vi.waitUntil(() => !device.connected, { interval: 1 });
      await sleep(50);
      await Promise.all([writing, server.start(forgetful)]);
      expect(await readBytes(device, 0, 4096)).toEqual(block(3));
    });

    it('fails requests while the server is away, and works when it is back', async () => {
      const server = await serve('nbdkit', forgetful);
      const device = await connect(server.url, { reconnectTimeout: 30 });
      await device.write(block(1), 0);
      await server.kill();
      await expectFailure(device.flush(), 'EIO', /is lost/);
      await expectFailure(readBytes(device), 'EIO', /is lost/);
      expect(device.connected).toBe(false);
      await server.start();
      await vi.waitUntil(() => device.connected, 10_000);
      await device.flush();
      expect(await readBytes(device, 0, 4096)).toEqual(block(1));
    });

    it.each([
      ['too much was unflushed', { resendLimit: 4096 }, forgetful, /resendLimit/],
      ['the export is another', {}, ['memory', '8M'], /another size/],
      ['resending fails', {}, ['--filter=error', ...forgetful, 'error-pwrite-rate=100%'], /answered with EIO/],
    ])('ends the device if %s', async (_, options, comeback, words) => {
      const server = await serve('nbdkit', forgetful);
      const device = await connect(server.url, options);
      await device.write(block(1), 0);
      await device.write(block(2), 4096);
      await server.kill();
      await server.start(comeback);
      await expectFailure(device.flush(), 'EIO', words);
      await expectFailure(readBytes(device), 'EIO', words);
    });

    it('does no harm after a flush, however much was written', async () => {
      const server = await serve('nbdkit', ['file', tempImage('1M')]);
      const device = await connect(server.url, { resendLimit: 0 });
      await device.write(block(1), 0);
      await device.flush();
      await server.kill();
      await server.start();
      expect(await readBytes(device, 0, 4096)).toEqual(block(1));
    });
  });

  describe('a silent server', () => {
    // nbdkit 1.32 may abort when several of its threads answer a client that has hung up.
    const slow = async (delay) => (await serve('nbdkit', ['--threads=1', '--filter=delay', 'memory', '1M', delay])).url;

    it('fails the handshake', async () => {
      await expectFailure(connect(await slow('delay-open=60'), { timeout: 100 }), 'ETIMEDOUT');
    });

    it('fails a read, and no more', async () => {
      const device = await connect(await slow('delay-read=60'), { timeout: 400 });
      await expectFailure(readBytes(device), 'ETIMEDOUT');
      await device.write(block(1), 0);
      await device.flush();
    });

    it('ends the device if a write may still land', async () => {
      const device = await connect(await slow('delay-write=60'), { timeout: 400 });
      await expectFailure(device.write(block(1), 0), 'ETIMEDOUT');
      await expectFailure(device.flush(), 'EIO', /may yet land/);
    });
  });

  it('keeps a process alive for an answer, and not while idle', async () => {
    const { url } = await serve('nbdkit', ['--filter=delay', 'memory', '1M', 'delay-read=100ms']);
    const script = `import { NbdDevice } from './dist/node/nbd/nbd-device.js';
      await (await NbdDevice.connect(process.argv[1])).read(new Uint8Array(512), 0);
      console.log('read');`;
    expect(await run(process.execPath, ['--input-type=module', '-e', script, url], { timeout: 20_000 })).toBe('read\n');
  });
});

describeWith('nbdkit', 'openssl')('TLS', () => {
  async function serveSecurely() {
    const directory = tempDir();
    const [key, certificate] = ['server-key.pem', 'server-cert.pem'].map((name) => join(directory, name));
    await run('openssl', [
      ...['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-subj', '/CN=test'],
      ...['-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', certificate],
    ]);
    for (const name of ['ca-cert.pem', 'client-cert.pem']) fs.copyFileSync(certificate, join(directory, name));
    fs.copyFileSync(key, join(directory, 'client-key.pem'));
    const { url } = await serve('nbdkit', ['--tls=require', `--tls-certificates=${directory}`, 'memory', '4M'], {
      tcp: true,
    });
    return { plain: url, url: url.replace('nbd', 'nbds'), directory, ca: fs.readFileSync(certificate) };
  }

  it('carries data, with the certificates from the URL or the options', async () => {
    const { url, directory, ca } = await serveSecurely();
    const data = randomBytes(4 << 20);
    await (await connect(`${url}?tls-certificates=${directory}`)).write(data, 0);
    expect((await readBytes(await connect(url, { tls: { ca } }))).equals(data)).toBe(true);
  });

  it('refuses a stranger, a wrong name, and plain text on either side', async () => {
    const { url, plain, ca } = await serveSecurely();
    await expectFailure(connect(url), 'EIO', /self.signed/);
    await expectFailure(connect(`${url}?tls-hostname=other.test`, { tls: { ca } }), 'EIO', /other\.test/);
    await expectFailure(connect(plain), 'EACCES', /use nbds/);
    const insecure = await serve('nbdkit', ['--tls=off', 'memory', '1M']);
    await expectFailure(connect(insecure.url.replace('nbd', 'nbds')), 'ENOTSUP', /does not offer TLS/);
  });
});
