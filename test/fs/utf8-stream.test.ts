import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import { createMemoryVolume, toNodeFs } from 'btrfs-ts/fs';

describe.each([true, false])('a Utf8Stream with sync: %s', (sync) => {
  it('gathers writes, flushes, and goes on in a file that is opened anew', async () => {
    const fs = toNodeFs(createMemoryVolume());
    const stream = new fs.Utf8Stream({ dest: '/logs/a', mkdir: true, minLength: 10, maxLength: 20, sync });
    const dropped = once(stream, 'drop');
    stream.write('één ');
    stream.write('x'.repeat(20));
    await once(stream, 'ready');
    expect([fs.readFileSync('/logs/a', 'utf8'), await dropped]).toEqual(['', ['x'.repeat(20)]]);
    stream.flushSync();
    expect(fs.readFileSync('/logs/a', 'utf8')).toBe('één ');
    stream.write('two');
    expect(await new Promise((resolve) => stream.flush(resolve))).toBeNull();
    fs.renameSync('/logs/a', '/logs/old');
    stream.reopen();
    stream.write('three');
    stream.end();
    await once(stream, 'finish');
    expect(['/logs/old', '/logs/a'].map((path) => fs.readFileSync(path, 'utf8'))).toEqual(['één two', 'three']);
    expect(() => stream.write('late')).toThrow(/destroyed/);
    expect(() => fs.fstatSync(stream.fd)).toThrow(/EBADF/);
  });

  it('keeps the order of many writes', async () => {
    const fs = toNodeFs(createMemoryVolume());
    const stream = new fs.Utf8Stream({ fd: fs.openSync('/log', 'w'), minLength: sync ? 0 : 50, maxWrite: 100, sync });
    const lines = Array.from({ length: 500 }, (_, index) => `${index}\n`);
    for (const line of lines) stream.write(line);
    stream.end();
    await once(stream, 'close');
    expect(fs.readFileSync('/log', 'utf8')).toBe(lines.join(''));
  });

  it('reports a write that fails, and can still be ended', async () => {
    const fs = toNodeFs(createMemoryVolume({ '/log': '' }));
    const stream = new fs.Utf8Stream({ fd: fs.openSync('/log', 'r'), sync });
    const failed = once(stream, 'error');
    stream.write('refused');
    expect((await failed)[0].code).toBe('EBADF');
    stream.destroy();
    await once(stream, 'close');
  });
});
