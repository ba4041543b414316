import { describe, expect, it, vi } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { DONE } from '../../src/task/task.js';
import { attempt } from '../support/judges.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

/** Runs a program that has written a file, and has not unmounted. */
function endOf(options, ending) {
  const script = `
    import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
    const device = new MemoryDevice('64M');
    await mkfs(device);
    const fs = await mount(device, ${options});
    const fail = () => Promise.reject(new Error('unplugged'));
    const untilReadOnly = async () => { while (!fs.readOnly) await new Promise((wake) => setTimeout(wake, 5)); };
    await fs.writeFile('/file', 'contents');
    ${ending}`;
  return attempt(process.execPath, ['--input-type=module', '--eval', script]);
}

describe('a program that ends without unmount', () => {
  const PRINT = 'onError: (error) => console.log(error.code)';
  const TIMED = 'device.flush = fail; await untilReadOnly();';
  const LAST = /BtrfsError: EIO: the last commit .* failed.*unplugged/;

  it.each([
    ['the last commit works', '{}', '', 0, '', /^$/],
    ['a write of it fails', '{}', 'device.write = fail', 1, '', LAST],
    ['its flush fails, with onError', `{ ${PRINT} }`, 'device.flush = fail', 1, 'EIO\n', LAST],
    ['it has a status of its own', '{}', 'device.flush = fail; process.exitCode = 7', 7, '', LAST],
    ['the device never answers', '{}', 'device.flush = () => new Promise(() => {})', 1, '', /ended before the device/],
    ['a timed commit has failed', '{ commitInterval: 0.01 }', TIMED, 1, '', /a timed commit failed.*unplugged/],
    ['onError has heard of that', `{ commitInterval: 0.01, ${PRINT} }`, TIMED, 0, 'EIO\n', /^$/],
    [
      'unmount has told of it',
      '{ commitInterval: 0.01 }',
      `${TIMED} await fs.unmount().catch(() => {})`,
      0,
      '',
      /timed/,
    ],
  ])('has the right status and warning when %s', async (_, options, ending, status, stdout, stderr) => {
    expect(await endOf(options, ending)).toEqual({ status, stdout, stderr: expect.stringMatching(stderr) });
  });
});

describe('onError', () => {
  const failEach = (device, call) => vi.spyOn(device, call).mockRejectedValue(new Error('unplugged'));
  /** Reads fail only where file data lies, which is how `noise` begins. */
  function failDataReads(device, data) {
    const read = device.read.bind(device);
    vi.spyOn(device, 'read').mockImplementation(async (into, offset) => {
      await read(into, offset);
      if (Buffer.from(into).includes(data.subarray(0, 64))) throw new Error('unplugged');
    });
  }
  const DATA = noise(1 << 20);

  /** Each begins on a new mount, whose cache is cold, of a volume with /file and /volume. */
  const WORK = {
    'a timed commit': async (fs, device) => {
      await fs.mkdir('/new');
      failEach(device, 'flush');
      await fs.remount({ commitInterval: 0.001 });
    },
    'cleaning a deleted subvolume': async (fs, device) => {
      await fs.subvolumes.delete('/volume');
      failEach(device, 'read');
    },
    'a discard': async (fs, device) => {
      await fs.remount({ discard: true });
      failEach(device, 'discard');
      await fs.unlink('/file');
      await fs.sync();
    },
    autodefrag: async (fs, device) => {
      await fs.remount({ autodefrag: true });
      const handle = await fs.open('/small', 'w');
      for (let i = 0; i < 20; i++) await handle.write(DATA, 0, 4096, (i ^ 1) * 4096).then(() => handle.sync());
      failDataReads(device, DATA);
      await fs.sync();
    },
    'reclaiming a block group': async (fs, device) => {
      await fs.remount({ reclaimThreshold: 90 });
      for (let i = 0; i < 24; i++) await fs.writeFile(`/${i}`, DATA);
      await fs.sync();
      for (let i = 0; i < 24; i++) if (i % 4 !== 0) await fs.unlink(`/${i}`);
      failDataReads(device, DATA);
      await fs.sync();
    },
  };

  it.each(Object.keys(WORK))('hears of a failure of %s', async (work) => {
    const { fs: first, device } = await newVolume({ size: '96M' });
    await first.writeFile('/file', DATA);
    await first.subvolumes.create('/volume');
    for (let i = 0; i < 100; i++) await first.writeFile(`/volume/${i}`, noise(2000, 3));
    await first.unmount();
    const warning = vi.spyOn(process, 'emitWarning');
    let onError;
    const heard = new Promise((resolve) => (onError = resolve));
    const fs = await mountForTest(device, { onError, readahead: false });
    await WORK[work](fs, device);
    const error = await heard;
    expect(error).toMatchObject({ name: 'BtrfsError', code: 'EIO' });
    expect(error.message).toMatch(new RegExp(`${work} failed.*unplugged`));
    expect([fs.warnings, warning.mock.calls]).toEqual([[error.reason], []]);
    vi.restoreAllMocks();
    if (fs.readOnly) await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
    else await fs.unmount();
    await finish(await mountForTest(device), device);
  });

  it('hears nothing of work that an unmount cuts short, and must be a function', async () => {
    const onError = vi.fn();
    const { fs, device } = await newVolume({ options: { onError, discard: true, autodefrag: true } });
    await expect(fs.remount({ onError: 'log' })).rejects.toThrow('onError must be a function');
    await fs.subvolumes.create('/volume');
    await fs.writeFile('/volume/file', DATA);
    await Promise.all([fs.subvolumes.delete('/volume'), finish(fs, device)]);
    expect(onError).not.toHaveBeenCalled();
  });

  it('hears nothing of work that a remount cuts short, even if the volume is writable again by then', async () => {
    const onError = vi.fn();
    const { fs, device } = await newVolume({ options: { onError } });
    const { transactions, scheduler } = contextOf(fs).mount;
    await fs.remount({ readOnly: true });
    const refusal = await scheduler.run(transactions.write(() => DONE)).catch((error) => error);
    await fs.remount({ readOnly: false });
    transactions.background.report('reclaiming a block group', refusal);
    expect([refusal.code, onError.mock.calls]).toEqual(['EROFS', []]);
    await finish(fs, device);
  });

  it('leaves the failure to a warning if it throws', async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    const { fs, device } = await newVolume({ options: { onError: () => JSON.parse('{') } });
    await WORK['a timed commit'](fs, device);
    await expect.poll(() => warning.mock.calls.length, { timeout: 60_000 }).toBe(2);
    expect(warning.mock.calls.join()).toMatch(/onError failed.*a timed commit failed/s);
    await expect(fs.unmount()).rejects.toMatchObject({ code: 'EROFS' });
  });
});
