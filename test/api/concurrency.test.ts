import { isDeepStrictEqual } from 'node:util';
import { expect, it } from 'vitest';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { runFactor, seed } from '../support/property.js';
import { finish, mountForTest, noise } from '../support/volume.js';
import { Picker } from './differential/calls.js';
import { Model } from './differential/model.js';
import { Subject } from './differential/subject.js';

const CALLS = 1000;
const PATHS = ['/live/a', '/live/b', '/live/c', '/live/d/a', '/live/e/a'];

/** A device whose requests take a varying number of turns of the event loop, and so finish out of order. */
function slowed(device, pick) {
  const later =
    (name) =>
    async (...args) => {
      await turns(pick.below(4));
      return device[name](...args);
    };
  return { size: device.size, read: later('read'), write: later('write'), flush: later('flush') };
}

async function turns(count) {
  while (count-- > 0) await new Promise(setImmediate);
}

/** One call. Handles 0 and 1 are on one file, which is nodatacow in some rounds; 2 is on another. */
function plan(pick, index) {
  const [path, other, slot, position] = [pick.oneOf(...PATHS), pick.oneOf(...PATHS), pick.below(3), pick.size()];
  const data = noise(pick.chance(1) ? 1_200_000 : 1 + pick.size(), index);
  const [from, to] = pick.oneOf(['/live/d', '/live/e'], ['/live/e', '/live/d']);
  const snapshot = `/snapshot${pick.below(20)}`;
  const write = ({ handles }) => handles[slot].write(data, 0, data.length, position);
  const read = ({ handles }) => handles[slot].read(Buffer.alloc(30_000), 0, 30_000, position >> 2);
  const changes = [
    ({ fs }) => fs.writeFile(path, data),
    ({ fs }) => fs.appendFile(path, data),
    ({ fs }) => fs.truncate(path, position),
    ({ fs }) => fs.rename(path, other),
    pick.oneOf(
      ({ fs }) => fs.rename(from, to),
      ({ fs }) => fs.unlink(path),
      ({ fs }) => fs.link(path, other),
    ),
    pick.oneOf(
      async ({ fs }) => void (await fs.subvolumes.snapshot('/live', snapshot)),
      ({ handles }) => handles[slot].sync(),
    ),
    write,
    write,
  ];
  const reads = [
    ({ fs }) => fs.readFile(path),
    ({ fs }) => fs.readFile(path.replace('/live', snapshot)),
    pick.oneOf(
      ({ fs }) => fs.stat(path),
      ({ fs }) => fs.readdir('/live'),
    ),
    read,
    read,
  ];
  return pick.chance(50) ? { run: pick.oneOf(...changes), changes: true } : { run: pick.oneOf(...reads) };
}

async function prepared(fs, nodatacow) {
  const subject = new Subject(fs, '', ['code']);
  await (fs.subvolumes.create ?? fs.mkdir).call(fs, '/live');
  await fs.mkdir('/live/d');
  for (const path of ['/live/a', '/live/a', '/live/b']) subject.handles.push(await fs.open(path, 'w+'));
  await fs.setFlags?.('/live/a', { nodatacow });
  return subject;
}

const rounds = Array.from({ length: Math.ceil(2 * runFactor) }, (_, index) => seed + index);

it.each(rounds)('gives 1,000 concurrent calls the results of a serial order (SEED=%i)', async (roundSeed) => {
  const pick = new Picker(roundSeed);
  const device = new MemoryDevice('1G');
  await mkfs(device);
  const fs = await mountForTest(slowed(device, pick), { dirtySize: '2M', cacheSize: '128K' });
  const ours = await prepared(fs, roundSeed % 2 === 0);

  // Changes take effect in the order in which they were made. A read must see a state between its start and its end.
  const changes = [];
  let [finished, running, mostRunning] = [0, 0, 0];
  const calls = Array.from({ length: CALLS }, (_, index) => plan(pick, index));
  await Promise.all(
    calls.map(async (call) => {
      await turns(pick.chance(30) ? 0 : pick.below(1500));
      if (call.changes) changes.push(call);
      call.earliest = finished;
      mostRunning = Math.max(mostRunning, ++running);
      call.outcome = await ours.outcome(call.run);
      running--;
      if (call.changes) finished = Math.max(finished, changes.indexOf(call) + 1);
      call.latest = Math.min(changes.length, finished + 2);
    }),
  );
  expect(mostRunning).toBeGreaterThan(100);

  const model = await prepared(new Model());
  const unexplained = new Set(calls.filter((call) => !call.changes));
  for (let done = 0; done <= changes.length; done++) {
    for (const call of unexplained) {
      if (done < call.earliest || done > call.latest) continue;
      if (isDeepStrictEqual(await model.outcome(call.run), call.outcome)) unexplained.delete(call);
    }
    const next = changes[done];
    if (next) expect(next.outcome, String(next.run)).toEqual(await model.outcome(next.run));
  }
  expect([...unexplained].map(({ run, ...rest }) => ({ call: String(run), ...rest }))).toEqual([]);
  expect(await ours.tree()).toEqual(await model.tree());
  await finish(fs, device);
});
