import { expect, it } from 'vitest';
import { ReadWriteLock } from '../../src/task/locks.js';
import { RangeLock } from '../../src/task/range-lock.js';

it('lets readers share, and keeps later readers behind a waiting writer', async () => {
  const lock = new ReadWriteLock();
  expect([lock.lockShared(), lock.lockShared()]).toEqual([undefined, undefined]);
  const order = [];
  const writer = lock.lock().then(() => (order.push('writer'), lock.unlock()));
  const reader = lock.lockShared().then(() => order.push('reader'));
  lock.unlockShared();
  await Promise.resolve();
  expect(order).toEqual([]);
  lock.unlockShared();
  await Promise.all([writer, reader]);
  expect(order).toEqual(['writer', 'reader']);
});

it('turns away only the impatient', async () => {
  const lock = new ReadWriteLock();
  lock.lock();
  const [impatient, patient] = [lock.lock(undefined, true), lock.lock()];
  lock.refuseImpatient(() => new Error('busy'));
  await expect(impatient).rejects.toThrow('busy');
  lock.unlock();
  await expect(patient).resolves.toBeUndefined();
});

it('grants conflicting byte ranges in order, and others at once', () => {
  const lock = new RangeLock();
  const claims = [
    lock.claim(0, 10, false),
    lock.claim(5, 15, true),
    lock.claim(12, 13, false),
    lock.claim(15, 20, true),
  ];
  const waiting = () => claims.map((claim) => claim.waiting !== undefined);
  expect(waiting()).toEqual([false, true, true, false]);
  lock.release(claims[0]);
  expect(waiting()).toEqual([false, false, true, false]);
  lock.release(claims[1]);
  expect(waiting()).toEqual([false, false, false, false]);
});
