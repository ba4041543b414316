import { HttpDevice, mount } from 'btrfs-ts';
import { toNodeFs } from 'btrfs-ts/fs';
import { createImage } from 'btrfs-ts/node';
import { expect, it, onTestFinished } from 'vitest';
import { BASIC_CALLS, BTRFS_CALLS, NODE_CALLS, Picker } from '../api/differential/calls.js';
import { FORMS, inForm } from '../api/differential/forms.js';
import { Subject } from '../api/differential/subject.js';
import { itWith } from '../support/judges.js';
import { startNbdServer } from '../support/nbd-servers.js';
import { runFactor, seed } from '../support/property.js';
import { serveRanges } from '../support/range-server.js';
import { borrowFromWorker, lendToWorker } from '../support/threads.js';
import { newVolume, noise, withVolume } from '../support/volume.js';

const FIELDS = ['code', 'errno', 'syscall', 'path', 'dest'];

it.each(FORMS)('random %s calls of a client give what they give in the serving thread', async (form) => {
  const { fs } = await borrowFromWorker();
  await withVolume({ options: { synchronous: true } }, async (volume) => {
    const ours = new Subject(inForm(form, fs, fs.promises), '', FIELDS);
    const judge = new Subject(inForm(form, toNodeFs(volume), volume), '', FIELDS);
    const pick = new Picker(seed + FORMS.indexOf(form));
    for (let count = 1; count <= 1000 * runFactor; count++) {
      const { name, args, run } = pick.call({ ...BASIC_CALLS, ...NODE_CALLS, ...BTRFS_CALLS });
      const where = `SEED=${seed}, call ${count}: ${name} ${JSON.stringify(args)}`;
      expect(await ours.outcome(run), where).toEqual(await judge.outcome(run));
      if (count % 50 !== 0) continue;
      const tree = await ours.tree();
      expect(tree, where).toEqual(await judge.tree());
      pick.learn(tree);
    }
    await judge.closeAll();
  });
});

it('serves blocking writers side by side, while some are terminated', () =>
  withVolume({ options: { compress: 'zstd', commitInterval: 0.02 } }, async (volume) => {
    const work = (fs, { name, rounds }, post) => {
      const log = fs.openSync('/log', 'a');
      for (let round = 0; round < rounds; round++) {
        const data = Buffer.alloc((round * 77_777) % 2_500_000, `${name} ${round}`);
        fs.writeFileSync(`/${name}.new`, data);
        fs.renameSync(`/${name}.new`, `/${name}`);
        if (!fs.readFileSync(`/${name}`).equals(data)) return `round ${round} read back wrong`;
        fs.writeSync(log, `${name}\n`);
        if (rounds === Infinity && round === 20) post('under way');
      }
      return 'done';
    };
    const [lasting, doomed] = [100, Infinity].map((rounds) =>
      ['a', 'b'].map((letter) => lendToWorker(volume, work, { name: letter + rounds, rounds })),
    );
    for (const { result, worker } of doomed) {
      expect(await result).toBe('under way');
      await worker.terminate();
    }
    expect(await Promise.all(lasting.map(({ result }) => result))).toEqual(['done', 'done']);
    const lines = (await volume.readFile('/log', 'utf8')).trim().split('\n');
    expect(['a100', 'b100'].map((name) => lines.filter((line) => line === name).length)).toEqual([100, 100]);
  }));

it('lists a directory whose names alone fill the shared memory several times', async () => {
  const { fs } = await borrowFromWorker();
  const names = Array.from({ length: 10_000 }, (_, n) => String(n).padStart(250, '0'));
  for (const name of names) fs.writeFileSync(`/${name}`, '');
  expect(fs.readdirSync('/')).toEqual(names);
  expect(fs.readdirSync('/', 'buffer').map(String)).toEqual(names);
});

/** In each, the server is in an open transaction, for which the client's write waits. */
const ENDINGS = {
  closes: ['EBADF', 'server.close()'],
  unmounts: ['EBADF', 'transaction.rollback(); volume.unmount()'],
  throws: ['EBADF', 'throw new Error()'],
  hangs: ['ETIMEDOUT', 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)'],
};

it.each(Object.keys(ENDINGS))('fails a blocked call when the server %s', async (ending) => {
  const [code, action] = ENDINGS[ending];
  const script = `async ({ volume, server }) => {
    const transaction = await volume.begin();
    parentPort.once('message', () => setTimeout(() => { ${action} }, 150));
  }`;
  const { fs, worker } = await borrowFromWorker(script, { timeout: code === 'ETIMEDOUT' ? 2000 : 60_000 });
  worker.on('error', () => {}).postMessage('go');
  expect(() => {
    for (;;) fs.writeFileSync('/a', 'text');
  }).toThrow(expect.objectContaining({ code }));
  await expect(fs.promises.stat('/')).rejects.toMatchObject({ code: 'EBADF' });
});

itWith('nbdkit')('blocks on an NBD export', async () => {
  const nbd = await startNbdServer('nbdkit', ['memory', '64M']);
  onTestFinished(() => nbd.stop());
  const volume = await createImage(nbd.url, { threadPool: 0 });
  const { result } = lendToWorker(volume, (fs) => {
    fs.writeFileSync('/a', Buffer.alloc(2 << 20, 'ab'), { flush: true });
    return fs.readFileSync('/a', 'latin1') === 'ab'.repeat(1 << 20);
  });
  expect([await result, (await volume.stat('/a')).size]).toEqual([true, 2 << 20]);
  await volume.unmount();
});

it('blocks on an image over HTTP', async () => {
  const { fs: writer, device } = await newVolume({ size: '32M' });
  await writer.writeFile('/a', noise(300_000));
  await writer.unmount();
  const volume = await mount(await HttpDevice.open((await serveRanges(device)).url), { readOnly: true });
  expect(noise(300_000).equals(await lendToWorker(volume, (fs) => fs.readFileSync('/a')).result)).toBe(true);
  await volume.unmount();
});
