import { expect } from 'vitest';
import { btrfsCheck, itWith, run, tempPath } from '../support/judges.js';

/** Enough work for many turns of the event loop, with timers, workers, random numbers and Node's lazy modules. */
const WORK = `
  const options = { size: '256M', checksum: 'sha256', compress: 'zlib', discard: true, hotTrack: true };
  const fs = await createImage(process.argv[1], options);
  const text = 'some words '.repeat(300_000);
  await fs.writeFile('/large', text);
  for (let i = 0; i < 300; i++) await fs.writeFile('/' + i, 'small');
  await fs.subvolumes.snapshot('/', '/snapshot');
  const tx = await fs.begin();
  await Promise.all([fs.unlink('/0'), tx.commit()]);
  await fs.scrub({ rate: '1G' });
  const same = (await fs.readFile('/snapshot/large', 'utf8')) === text;
  await fs.unmount();
  console.log(JSON.stringify({ same, warnings: fs.warnings, refused }));`;

async function runWith(prelude) {
  const image = tempPath();
  const script = `let refused = 0;
    const refuse = () => { refused++; throw new Error('blocked'); };
    ${prelude}${WORK}`;
  const output = await run(process.execPath, ['--input-type=module', '--eval', script, image]);
  await btrfsCheck(image);
  return JSON.parse(output);
}

itWith('btrfs-progs')('touches no global that a sandbox has blocked since the import', async () => {
  const result = await runWith(`
    const { createImage } = await import('btrfs-ts/node');
    performance.now = process.on = process.getBuiltinModule = refuse;
    const names = 'setTimeout clearTimeout setInterval setImmediate queueMicrotask MessageChannel performance crypto ' +
      'SharedArrayBuffer Atomics WeakRef FinalizationRegistry Reflect Proxy';
    for (const name of names.split(' ')) Object.defineProperty(globalThis, name, { get: refuse });`);
  expect(result).toEqual({ same: true, warnings: [], refused: 0 });
});

itWith('btrfs-progs')(
  'goes on when the setImmediate that it took throws once, and when Date.now always does',
  async () => {
    const result = await runWith(`
    const timers = (await import('node:timers')).default;
    const real = timers.setImmediate;
    globalThis.setImmediate = timers.setImmediate = (callback) => (refused ? real(callback) : refuse());
    const { createImage } = await import('btrfs-ts/node');
    Date.now = () => { throw new Error('blocked'); };`);
    expect(result).toEqual({ same: true, warnings: [], refused: 1 });
  },
);

itWith('btrfs-progs')('ends a commit that outlives its script, though the sandbox then drops callbacks', async () => {
  const image = tempPath();
  const script = `
    import { AsyncLocalStorage } from 'node:async_hooks';
    import { createImage } from 'btrfs-ts/node';
    const fs = await createImage(process.argv[1], { size: '64M' });
    const scripts = new AsyncLocalStorage();
    const { then } = Promise.prototype;
    Promise.prototype.then = function (...callbacks) {
      const script = scripts.getStore();
      const guarded = (callback) => callback && ((value) => (script?.hasEnded ? undefined : callback(value)));
      return then.apply(this, callbacks.map(guarded));
    };
    const script = { hasEnded: false };
    await scripts.run(script, async () => {
      await fs.writeFile('/file', 'x'.repeat(100_000));
      void fs.sync();
    });
    script.hasEnded = true;
    await fs.unmount();
    console.log('unmounted', fs.warnings);`;
  expect(await run(process.execPath, ['--input-type=module', '--eval', script, image])).toBe('unmounted []\n');
  await btrfsCheck(image);
});
