import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createImage, FileDevice, openImage } from 'btrfs-ts/node';
import { assertInvariants } from 'btrfs-ts/testing';
import { makeScratch } from '../support/images.js';
import { Picker } from '../../dist/testing/simulation/picker.js';

const WRITER = fileURLToPath(new URL('killed-writer.js', import.meta.url));
const RECORD = 3000;

/** Kills a writer some milliseconds after its first transaction. Gives the last round of each kind that it reported. */
async function killWriter(image, delay) {
  const child = spawn(process.execPath, [WRITER, image], { stdio: ['ignore', 'pipe', 'inherit'] });
  let output = '';
  let timer;
  child.stdout.on('data', (text) => {
    output += text;
    if (output.includes('transaction')) timer ??= setTimeout(() => child.kill('SIGKILL'), delay);
  });
  assert.equal((await once(child, 'close'))[1], 'SIGKILL');
  const last = (what) => Number([...output.matchAll(new RegExp(`${what} (\\d+)`, 'g'))].at(-1)[1]);
  return { transaction: last('transaction'), fsync: last('fsync') };
}

async function verifyImage(image, acknowledged) {
  const device = await FileDevice.open(image, { readOnly: true });
  await assertInvariants(device, { data: true }).finally(() => device.close());
  const fs = await openImage(image, { threadPool: 0 });
  const [left, right, journal] = await Promise.all(['/left', '/right', '/journal'].map((name) => fs.readFile(name)));
  await fs.unmount();
  assert(left.equals(right), 'half of a transaction is there');
  assert(parseInt(left.toString()) >= acknowledged.transaction, 'a transaction is lost');
  assert([0, 1].includes(journal.length / RECORD - acknowledged.fsync), `the journal has ${journal.length} bytes`);
  assert(
    journal.every((byte, at) => byte === (Math.floor(at / RECORD) + 1) % 256),
    'the journal has wrong bytes',
  );
}

/** Kills one writer of a real file after another with SIGKILL. All that each acknowledged must last. */
export async function killWriters(seed, { kills = 5 } = {}) {
  const pick = new Picker(seed);
  const scratch = makeScratch();
  try {
    const image = join(scratch.path, 'disk.img');
    await (await createImage(image, { size: '256M' })).unmount();
    for (let kill = 0; kill < kills; kill++) await verifyImage(image, await killWriter(image, pick.below(70)));
    return kills;
  } finally {
    scratch.remove();
  }
}
