import { setImmediate as turn } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { ReadWriteLock } from '../../src/task/locks.js';
import { RangeLock } from '../../src/task/range-lock.js';
import { Scheduler } from '../../src/task/scheduler.js';
import { DONE } from '../../src/task/task.js';

const scheduler = new Scheduler();

/** Takes a place in a lock's queue, which only a task can, and gives the wait for it. */
function ask(request) {
  function* wait() {
    yield* request();
  }
  return scheduler.spawn(wait());
}

it('lets readers share, and keeps later readers behind a waiting writer', async () => {
  const lock = new ReadWriteLock();
  expect([lock.lockShared(), lock.lockShared()]).toEqual([DONE, DONE]);
  const order = [];
  const [writer, reader] = [ask(() => lock.lock()), ask(() => lock.lockShared())];
  writer.onEnd(() => (order.push('writer'), lock.unlock()));
  reader.onEnd(() => order.push('reader'));
  lock.unlockShared();
  await turn();
  expect(order).toEqual([]);
  lock.unlockShared();
  await Promise.all([writer.toPromise(), reader.toPromise()]);
  expect(order).toEqual(['writer', 'reader']);
});

it('turns away only those that it is asked to, and never a holder that must have it again', async () => {
  const lock = new ReadWriteLock();
  ask(() => lock.lock());
  const [impatient, patient] = [ask(() => lock.lock()), ask(() => lock.lock(undefined, true))];
  const busy = () => new Error('busy');
  lock.refuse((request) => !request.patient, busy);
  await expect(impatient.toPromise()).rejects.toThrow('busy');
  lock.unlock();
  await expect(patient.toPromise()).resolves.toBeUndefined();

  const returning = ask(() => lock.relock());
  lock.refuse(() => true, busy);
  lock.unlock();
  await expect(returning.toPromise()).resolves.toBeUndefined();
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
