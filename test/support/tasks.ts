// Ways to drive the engine's tasks from a test. A task that is merely awaited does nothing.
import { contextOf } from '../../src/api/context.js';
import { Scheduler } from '../../src/task/scheduler.js';

/** Runs a task that belongs to no mount. */
export const runAlone = (task) => new Scheduler().run(task);

/** Runs a task on the scheduler of a mounted file system. */
export const runOn = (fs, task) => contextOf(fs).mount.transactions.scheduler.run(task);

/** Runs the task `work(state)` as a reader. */
export const asReader = (fs, work) => runOn(fs, contextOf(fs).access.read(work));

/** Runs the task `work(writer)` as a writer. */
export const asWriter = (fs, work) => runOn(fs, contextOf(fs).access.write(work));

/** Runs the task `work(change)`, which may edit trees without a reservation. */
export const asEditor = (fs, work) => asWriter(fs, (writer) => writer.upkeep(work));
