import { chmodSync } from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, it, onTestFinished } from 'vitest';
import { MemoryDevice } from '../../src/device/memory-device.js';
import { hostError } from '../../src/node/host-error.js';
import { openDevice } from '../../src/node/open-device.js';
import { expectFailure } from '../support/conformance.js';
import { itWith, tempImage } from '../support/judges.js';
import { serveRanges } from '../support/range-server.js';
import { serve } from './nbd/serving.js';

async function describeDevice(location, options?) {
  const device = await openDevice(location, options);
  await device.close();
  return [device.constructor.name, device.size, device.readOnly];
}

it('opens a path or a file URL', async () => {
  const path = tempImage(4096);
  for (const location of [path, pathToFileURL(path), pathToFileURL(path).href]) {
    expect(await describeDevice(location)).toEqual(['FileDevice', 4096, false]);
  }
  expect(await describeDevice(path, { readOnly: true })).toEqual(['FileDevice', 4096, true]);
  await expectFailure(openDevice('gopher://disk'), 'EINVAL', /not understood/);
});

it('opens a file read-only if it may not be written', async () => {
  const path = tempImage(4096);
  chmodSync(path, 0o444);
  chmodSync(dirname(path), 0o755);
  if (process.geteuid() === 0) {
    process.seteuid(65534);
    onTestFinished(() => process.seteuid(0));
  }
  expect(await describeDevice(path)).toEqual(['FileDevice', 4096, true]);
  await expectFailure(openDevice(path, { readOnly: false }), 'EACCES');
});

it('opens an HTTP URL for reading', async () => {
  const { url } = await serveRanges(new MemoryDevice(4096));
  expect(await describeDevice(url)).toEqual(['HttpDevice', 4096, true]);
  await expectFailure(openDevice(url, { readOnly: false }), 'EROFS');
});

itWith('nbdkit')('opens an NBD URL', async () => {
  const [writable, readOnly] = await Promise.all(
    [[], ['-r']].map((flags) => serve('nbdkit', [...flags, 'memory', 4096])),
  );
  expect(await describeDevice(new URL(writable.url))).toEqual(['NbdDevice', 4096, false]);
  expect(await describeDevice(readOnly.url)).toEqual(['NbdDevice', 4096, true]);
  await expectFailure(openDevice(readOnly.url, { readOnly: false }), 'EROFS');
});

it('shows no secret of a malformed URL', async () => {
  await expectFailure(openDevice('https://me:se/cret@127.0.0.1/x?signature=secret'), 'EINVAL', /^(?!.*cret)/);
});

it.each([
  ['EMFILE', -24],
  ['ETXTBSY', -26],
])("keeps the code, number and path of the host's %s", (code, errno) => {
  const cause = Object.assign(new Error(`${code}: words, open 'x'`), { code, errno });
  expect(hostError(cause, 'open', '/a')).toMatchObject({ code, errno, message: `${code}: words, open '/a'` });
});
