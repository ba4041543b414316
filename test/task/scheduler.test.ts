import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { BtrfsError } from '../../src/base/errors.js';
import { host } from '../../src/base/host-globals.js';
import { all, fork } from '../../src/task/concurrency.js';
import { awaited, Future } from '../../src/task/future.js';
import { ReadWriteLock } from '../../src/task/locks.js';
import { OnDemand } from '../../src/task/on-demand.js';
import { reportProgress } from '../../src/task/progress.js';
import { pace, Scheduler } from '../../src/task/scheduler.js';
import { DONE, ready } from '../../src/task/task.js';

const DEADLOCK = expect.objectContaining({ code: 'EDEADLK' });

function* noteAfter(wait, log, name) {
  yield* wait;
  log.push(name);
  return name;
}

function* holding(lock, work) {
  yield* lock.lock();
  try {
    return yield* work;
  } finally {
    lock.unlock();
  }
}

function* failAfter(wait, error = () => new BtrfsError('ENOENT', 'it is not there')) {
  yield* wait;
  throw error();
}

describe('in the background', () => {
  it('a task does nothing until it is driven, and then runs at once up to its first wait', async () => {
    const [log, wait] = [[], new Future()];
    function* work() {
      log.push('begun');
      return yield* noteAfter(wait, log, 'ended');
    }
    const task = work();
    await turn();
    expect(log).toEqual([]);
    const result = new Scheduler().run(task);
    expect(log).toEqual(['begun']);
    wait.resolve();
    expect(log).toEqual(['begun']);
    expect(await result).toBe('ended');
  });

  it('tasks go on in the order in which their waits ended, and after the callbacks of `soon`', async () => {
    const [scheduler, log, early, late] = [new Scheduler(), [], new Future(), new Future()];
    const results = [late, early, late, early].map((wait, i) => scheduler.run(noteAfter(wait, log, i)));
    early.resolve();
    late.resolve();
    scheduler.soon(() => log.push('soon'));
    await Promise.all(results);
    expect(log).toEqual(['soon', 1, 3, 0, 2]);
  });

  it('a failure goes to whoever waits or listens, once the tasks beside it have ended', async () => {
    const [scheduler, log, onFailure] = [new Scheduler(), [], vi.fn()];
    scheduler.background(all([failAfter(DONE), noteAfter(scheduler.nextTurn(), log, 'other')]), onFailure);
    scheduler.background(DONE, onFailure);
    expect(onFailure).not.toHaveBeenCalled();
    await vi.waitFor(() => expect(log).toEqual(['other']), { interval: 1 });
    expect(onFailure.mock.calls).toMatchObject([[{ code: 'ENOENT' }]]);
    expect(() => fork(ready(1))).toThrow(/outside of any/);
  });

  it('`pace` lets the event loop turn after a slice of time, except in a blocking call', async () => {
    let now = 0;
    vi.spyOn(host, 'now').mockImplementation(() => now);
    const scheduler = new Scheduler(true);
    let steps = 0;
    function* busy() {
      for (steps = 0; steps < 20; steps++, now++) yield* pace();
    }
    const running = scheduler.run(busy());
    expect(steps).toBe(5);
    await running;
    const nextTurn = vi.spyOn(scheduler, 'nextTurn');
    scheduler.block(busy());
    expect([steps, nextTurn.mock.calls.length]).toEqual([20, 0]);
  });
});

describe('a blocking call', () => {
  it('gives the value or throws the error of its task', () => {
    const scheduler = new Scheduler(true);
    expect(scheduler.block(ready(7))).toBe(7);
    expect(() => scheduler.block(failAfter(scheduler.nextTurn()))).toThrow(/it is not there/);
  });

  it('runs only the tasks in its way, whose promises settle later', async () => {
    const [scheduler, log, lock, wait] = [new Scheduler(true), [], new ReadWriteLock(), new Future()];
    const holder = scheduler.run(holding(lock, noteAfter(wait, log, 'holder'))).then(() => log.push('settled'));
    const other = scheduler.run(noteAfter(wait, log, 'other'));
    wait.resolve();
    scheduler.block(noteAfter(DONE, log, 'unhindered'));
    scheduler.block(holding(lock, noteAfter(DONE, log, 'blocking')));
    expect(log).toEqual(['unhindered', 'holder', 'blocking']);
    await Promise.all([holder, other]);
    expect(log.slice(3).sort()).toEqual(['other', 'settled']);
  });

  it.each([
    ['a turn of the event loop', (scheduler) => scheduler.nextTurn()],
    ['an hour to pass', (scheduler) => scheduler.sleep(3_600_000)],
  ])('forces on a holder that waits for %s', async (_, pause) => {
    const [scheduler, log, lock] = [new Scheduler(true), [], new ReadWriteLock()];
    function* pausing() {
      for (const round of [1, 2, 3]) yield* noteAfter(pause(scheduler), log, round);
    }
    const holder = scheduler.run(holding(lock, pausing()));
    scheduler.block(holding(lock, noteAfter(DONE, log, 'blocking')));
    expect(log).toEqual([1, 2, 3, 'blocking']);
    await holder;
    await scheduler.run(scheduler.nextTurn());
  });

  it('cuts no sleep short while anything else can go on', () => {
    const scheduler = new Scheduler(true);
    const sleep = scheduler.sleep(3_600_000);
    scheduler.block(scheduler.nextTurn());
    expect(sleep.pending).toBe(true);
    scheduler.block(sleep);
  });

  it('is refused a lock whose holder needs the event loop, and leaves the queue', async () => {
    const [scheduler, log, lock] = [new Scheduler(true), [], new ReadWriteLock()];
    const holder = scheduler.run(holding(lock, awaited(turn())));
    expect(() => scheduler.block(holding(lock, noteAfter(DONE, log, 'refused')))).toThrow(DEADLOCK);
    await Promise.all([holder, scheduler.run(holding(lock, noteAfter(DONE, log, 'later')))]);
    expect([log, lock.held, lock.contended]).toEqual([['later'], false, false]);
  });

  it('cannot wait for a promise, and says that its task goes on in the background', async () => {
    const [scheduler, log, lock] = [new Scheduler(true), [], new ReadWriteLock()];
    const task = holding(lock, noteAfter(awaited(Promise.resolve()), log, 'ended'));
    const message = expect.stringContaining('goes on in the background');
    expect(() => scheduler.block(task)).toThrow(expect.objectContaining({ code: 'EDEADLK', message }));
    expect([log, lock.held]).toEqual([[], true]);
    await turn();
    expect([log, lock.held]).toEqual([['ended'], false]);
  });

  it('does the overdue work as it ends, but not inside another call, and whatever becomes of either', () => {
    const [scheduler, log] = [new Scheduler(true), []];
    scheduler.overdueWork = () => failAfter(noteAfter(scheduler.nextTurn(), log, 'overdue'));
    function* outer() {
      scheduler.block(noteAfter(DONE, log, 'inner'));
      return yield* noteAfter(DONE, log, 'outer');
    }
    expect(scheduler.block(outer())).toBe('outer');
    expect(() => scheduler.block(failAfter(DONE, () => new Error('its own')))).toThrow('its own');
    expect(log).toEqual(['inner', 'outer', 'overdue', 'overdue']);
  });
});

describe('progress', () => {
  function* job(scheduler, lock, onProgress) {
    for (const done of [1, 2]) {
      yield* holding(lock, scheduler.nextTurn());
      yield* reportProgress({ onProgress }, done, 2);
    }
  }

  it('of a job in the background is never reported inside a blocking call', async () => {
    const [scheduler, log, lock] = [new Scheduler(true), [], new ReadWriteLock()];
    const running = scheduler.run(job(scheduler, lock, ({ done }) => log.push(done)));
    for (let i = 0; i < 3; i++) scheduler.block(holding(lock, noteAfter(scheduler.nextTurn(), log, 'blocking')));
    await running;
    expect(log).toEqual(['blocking', 'blocking', 'blocking', 1, 2]);
  });

  it('is not reported inside a blocking call that another report makes', async () => {
    const [scheduler, log] = [new Scheduler(true), []];
    const onProgress = () => {
      log.push('report');
      scheduler.block(noteAfter(scheduler.nextTurn(), log, 'blocking'));
    };
    function* report() {
      yield* scheduler.nextTurn();
      yield* reportProgress({ onProgress }, 1, 1);
    }
    const reports = [scheduler.run(report()), scheduler.run(report())];
    scheduler.block(scheduler.sleep(1000));
    await Promise.all(reports);
    expect(log).toEqual(['report', 'blocking', 'report', 'blocking']);
  });

  it("of a blocking call's own job is reported at once", () => {
    const [scheduler, log] = [new Scheduler(true), []];
    scheduler.block(job(scheduler, new ReadWriteLock(), ({ done }) => log.push(done)));
    expect(log).toEqual([1, 2]);
  });
});

describe.each([
  ['at once', () => DONE],
  ['after a wait', (scheduler) => scheduler.nextTurn()],
])('the stack of an error thrown %s', (_, wait) => {
  it('leads to the caller of `run`', async () => {
    const scheduler = new Scheduler();
    async function awaitingCaller() {
      await scheduler.run(failAfter(wait(scheduler)));
    }
    await expect(awaitingCaller()).rejects.toHaveProperty('stack', expect.stringContaining('awaitingCaller'));
  });

  it('leads to the caller of `block`', () => {
    const scheduler = new Scheduler(true);
    const blockingCaller = () => scheduler.block(failAfter(wait(scheduler)));
    expect(blockingCaller).toThrow(expect.objectContaining({ stack: expect.stringContaining('blockingCaller') }));
  });
});

describe('a module that is loaded on demand', () => {
  it('is loaded once, when it is first needed, and tasks go on in the order in which they came', async () => {
    const [scheduler, log, load] = [new Scheduler(true), [], vi.fn(() => turn('module'))];
    const part = new OnDemand(load);
    expect(load).not.toHaveBeenCalled();
    await Promise.all([1, 2, 3].map((name) => scheduler.run(noteAfter(part, log, name))));
    expect([log, scheduler.block(part), load.mock.calls.length]).toEqual([[1, 2, 3], 'module', 1]);
  });

  it('is tried again after a failure', async () => {
    const scheduler = new Scheduler();
    const part = new OnDemand(vi.fn().mockRejectedValueOnce(new Error('offline')).mockResolvedValue('module'));
    await expect(scheduler.run(part)).rejects.toThrow(/EIO.*could not be loaded: offline/);
    expect(await scheduler.run(part)).toBe('module');
  });

  it('serves a blocking call only if it has been provided', () => {
    const [scheduler, part] = [new Scheduler(true), new OnDemand(() => new Promise(() => {}))];
    expect(() => scheduler.block(part)).toThrow(DEADLOCK);
    part.provide('module');
    expect(scheduler.block(part)).toBe('module');
  });
});
