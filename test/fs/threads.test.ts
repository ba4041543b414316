import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { MessageChannel } from 'node:worker_threads';
import { BtrfsError } from 'btrfs-ts';
import { connect, serve } from 'btrfs-ts/fs';
import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { OPERATIONS } from '../../src/api/backend/operations.js';
import { contextOf } from '../../src/api/context.js';
import { unpack } from '../../src/fs/threads/packet.js';
import { GREETING } from '../../src/fs/threads/protocol.js';
import { exampleOf, runProgram } from '../support/examples.js';
import { runFactor, seed } from '../support/property.js';
import { borrowFromWorker, lendHere, lendToWorker } from '../support/threads.js';
import { finish, newVolume, noise, withVolume } from '../support/volume.js';

const withCode = (code, words = /./) => expect.objectContaining({ code, message: expect.stringMatching(words) });

async function untilNothingIsOpen(volume) {
  const { openFiles, watchers } = contextOf(volume).mount;
  await vi.waitFor(() => expect([openFiles.usesSubvolume(5), watchers.active]).toEqual([false, false]), 20_000);
}

it("runs the docs' example, whose threads end by themselves", async () => {
  expect(await runProgram(exampleOf('docs/threads.md', 'isMainThread'))).toBe('written by a worker\n');
});

it('keeps a process alive for a call or a persistent watcher, and for nothing else', async () => {
  const program = `import { connect, createMemoryVolume, serve } from 'btrfs-ts/fs';
    const [volume, { port1, port2 }] = [createMemoryVolume({ '/a': 'a' }), new MessageChannel()];
    serve(volume, port1);
    const fs = await connect(port2);
    await fs.promises.open('/a');
    fs.watch('/', { persistent: false });
    const watcher = fs.watch('/', (_, name) => (console.log(name), watcher.unref()));
    console.log(await fs.promises.readFile('/a', 'utf8'));
    setTimeout(() => volume.mkdir('/late'), 100).unref();`;
  expect(await runProgram(program)).toBe('a\nlate\n');
});

it('gives results and errors of the right classes, and data of any size, in every form', async () => {
  const { fs } = await borrowFromWorker();
  const data = noise(3 * 2 ** 20 + 5);
  fs.writeFileSync(new URL('file:///big'), data);
  await pipeline(fs.createReadStream('/big'), fs.createWriteStream('/copy'));
  const handle = await fs.promises.open('/copy');
  const into = Buffer.alloc(data.length + 9);
  expect(fs.readSync(handle.fd, into, 1, data.length + 1, 0)).toBe(data.length);
  const reads = [fs.readFileSync('/big'), await fs.promises.readFile('/big'), into.subarray(1, -8)];
  for (const bytes of [...reads, await buffer(handle.createReadStream())]) expect(bytes.equals(data)).toBe(true);
  expect(handle.fd).toBe(-1);

  const odd = Buffer.from('/\xff', 'latin1');
  fs.mkdirSync(odd);
  fs.utimesSync(odd, new Date(5), 1_234_567_890_123_456_789n);
  expect(fs.statSync(odd)).toBeInstanceOf(fs.Stats);
  expect(fs.statSync('/\udcff', { bigint: true }).mtimeNs).toBe(1_234_567_890_123_456_789n);
  expect(fs.statSync('/none', { throwIfNoEntry: false })).toBe(undefined);
  const last = fs.readdirSync('/', { withFileTypes: true, encoding: 'buffer' }).at(-1);
  expect([last instanceof fs.Dirent, last.isDirectory(), last.name]).toEqual([true, true, odd.subarray(1)]);
  fs.cpSync('/big', '/d/e', { filter: (path) => fs.existsSync(path) });
  expect(fs.globSync('/d/*')).toEqual(['/d/e']);

  const failure = await fs.promises.rename('/none', '/b').catch((error) => error);
  expect(failure).toBeInstanceOf(BtrfsError);
  expect(failure).toMatchObject({ code: 'ENOENT', errno: -2, syscall: 'rename', path: '/none', dest: '/b' });
  expect(() => fs.renameSync('/none', '/b')).toThrow(failure);
  expect(() => fs.chmodSync('/big', () => {})).toThrow(withCode('ERR_INVALID_ARG_TYPE', /not a function/));

  const stop = new AbortController();
  const aborted = fs.promises.writeFile('/never', 'text', { signal: stop.signal });
  stop.abort('why');
  await expect(aborted).rejects.toMatchObject({ name: 'AbortError', cause: 'why' });
  expect(fs.existsSync('/never')).toBe(false);

  const watcher = fs.watch('/d');
  fs.unlinkSync('/d/e');
  expect(await once(watcher, 'change')).toEqual(['rename', 'e']);
  watcher.close();

  const onProgress = vi.fn(() => fs.statSync('/big'));
  fs.subvolumes.snapshotSync('/', '/snapshot');
  const pinned = fs.openSync('/snapshot/big');
  fs.subvolumes.deleteSync('/snapshot');
  fs.close(pinned);
  fs.subvolumes.syncSync({ onProgress });
  expect(onProgress).toHaveBeenCalled();
});

it('refuses to block the serving thread', () =>
  withVolume({ options: { synchronous: true } }, async (volume) => {
    const { fs } = await lendHere(volume);
    expect(() => fs.mkdirSync('/a')).toThrow(withCode('EDEADLK'));
    expect(await fs.promises.readdir('/')).toEqual([]);
  }));

it("keeps a client to its view, and from others' descriptors", () =>
  withVolume({}, async (volume) => {
    await volume.mkdir('/home');
    await volume.writeFile('/secret', 'text');
    const [{ fs: first }, { fs: second }] = [await lendHere(volume), await lendHere(await volume.at('/home'))];
    for (const { fd } of [await first.promises.open('/secret'), await volume.open('/secret')]) {
      const outcomes = ['fstat', 'close'].map((name) => new Promise((resolve) => second[name](fd, resolve)));
      expect(await Promise.all(outcomes)).toEqual([withCode('EBADF'), withCode('EBADF')]);
    }
    await expect(second.promises.readFile('/../secret')).rejects.toEqual(withCode('ENOENT'));
  }));

it.each(['terminated', 'port', 'server'])('closes what a client has open (%s)', (ending) =>
  withVolume({}, async (volume) => {
    await volume.writeFile('/a', 'text');
    const work = async (fs, _, post) => {
      await Promise.all([
        fs.promises.open('/a'),
        fs.promises.opendir('/'),
        fs.watch('/').unref(),
        fs.promises.stat('/'),
      ]);
      post?.('open');
      // It waits for the transaction, and is granted when nobody is left to close it.
      return post ? fs.openSync('/late', 'w') : undefined;
    };
    const transaction = await volume.begin();
    const client = ending === 'terminated' ? lendToWorker(volume, work) : await lendHere(volume);
    await (client.result ?? work(client.fs));
    const late = client.fs?.promises.open('/late', 'w').catch((error) => error);
    const { openFiles, watchers } = contextOf(volume).mount;
    await client.fs?.promises.stat('/');
    expect([openFiles.usesSubvolume(5), watchers.active]).toEqual([true, true]);
    await (ending === 'terminated' ? client.worker.terminate() : client[ending].close());
    if (late) expect(await late).toEqual(withCode('EBADF', /server has closed/));
    await untilNothingIsOpen(volume);
    await transaction.commit();
    await volume.sync();
    await untilNothingIsOpen(volume);
  }),
);

it('lends a transaction, which only its owner ends', () =>
  withVolume({}, async (volume) => {
    const transaction = await volume.begin();
    const { fs } = await lendHere(transaction);
    const handle = await fs.promises.open('/a', 'w');
    await transaction.rollback();
    await expect(handle.write('late')).rejects.toEqual(withCode('EBADF'));
    await handle.close();
    expect(await volume.readdir('/')).toEqual([]);
  }));

it('fails a blocked call when the serving thread ends without a word', async () => {
  const exitWhenTold = ({ volume }) => volume.begin().then(() => parentPort.once('message', () => process.exit()));
  const { fs, worker } = await borrowFromWorker(exitWhenTold, { timeout: Infinity });
  worker.postMessage('go');
  expect(() => fs.writeFileSync('/a', 'text')).toThrow(withCode('EBADF'));
});

it('gives up on a port that nobody serves', async () => {
  const { port1 } = new MessageChannel();
  await expect(connect(port1, { timeout: 10 })).rejects.toEqual(withCode('ETIMEDOUT'));
  await expect(connect({})).rejects.toEqual(withCode('ERR_INVALID_ARG_TYPE'));
  port1.close();
});

it('answers any request, and no request harms the volume', async () => {
  const { fs: volume, device } = await newVolume({ size: '64M' });
  const [door, channel] = [new MessageChannel(), new MessageChannel()];
  serve(volume, door.port1);
  door.port2.postMessage({ kind: GREETING, channel: channel.port2 }, [channel.port2]);
  let answered;
  channel.port1.on('message', ({ packet }) => packet && answered(unpack(packet)));
  const ask = (name, args) =>
    new Promise((resolve) => {
      answered = resolve;
      channel.port1.postMessage({ kind: 'call', id: 1, name, args });
    });
  const [, , fd] = await ask('open', ['/open', 'w+']);

  for (const name of ['constructor', '__proto__', 'unmount']) expect((await ask(name, []))[2].code).toBe('ENOTSUP');
  const refused = [
    ['write', [fd, new Uint8Array(new SharedArrayBuffer(9)), {}]],
    ['write', [fd, 'text', {}]],
    ['write', [fd, new Uint8Array(1), { position: '1' }]],
    ['writeFile', ['/a', ['text']]],
    ['open', ['/a', 'w', 0, { signal: { aborted: false, addEventListener: 1 } }]],
  ];
  for (const request of refused) expect((await ask(...request))[2].code).toBe('ERR_INVALID_ARG_TYPE');

  const plain = fc.oneof(
    fc.constantFrom(fd, '/a', '/b', '/open', '/', 'w', 'user.a', 0, 1, -1, 0.5, 4096, 2 ** 53, NaN, true),
    fc.uint8Array(),
    fc.anything({ maxDepth: 1, withBigInt: true, withDate: true, withMap: true, withTypedArray: true }),
  );
  const keys = 'signal position flag mode encoding recursive maxQueue length data compression onProgress toString';
  const argument = fc.oneof(plain, fc.dictionary(fc.constantFrom(...keys.split(' ')), plain, { maxKeys: 3 }));
  const names = Object.keys(OPERATIONS).filter((name) => !['close', 'awaitNotices'].includes(name));
  const request = fc.tuple(
    fc.constantFrom(...names),
    fc.constantFrom(fd, '/a', '/open'),
    fc.array(argument, { maxLength: 3 }),
  );
  for (const [name, first, rest] of fc.sample(request, { seed, numRuns: 1000 * runFactor })) {
    const [, , outcome] = await ask(name, [first, ...rest]);
    expect([name, rest, outcome?.code === 'EUCLEAN', volume.readOnly]).toEqual([name, rest, false, false]);
  }

  channel.port1.postMessage('not of the protocol');
  await untilNothingIsOpen(volume);
  door.port1.close();
  await finish(volume, device);
});
