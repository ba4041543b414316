// Who takes part when the workload is our own.
import type { JobPicker } from '../jobs.js';
import { Picker } from '../picker.js';
import type { Stage } from '../stage.js';
import type { Entry, Tree } from './actor.js';
import { Client } from './client.js';

/** Picks the targets of jobs among the files of all clients. */
export class ClientTargets extends Picker implements JobPicker {
  clients: Client[] = [];

  inode(kind: 'file'): Entry | undefined {
    return this.one(this.clients).any((node) => node.kind === kind && node.data.length > 4096);
  }

  subvolume(): Tree {
    return this.one(this.one(this.clients).roots);
  }
}

/** The clients of a run. On a synchronous mount, one more is the `listener`, who makes its calls inside `onProgress`. */
export function castClients(run: Stage, fixedCount?: number): { workers: Client[]; listener?: Client } {
  const { pick } = run;
  const synchronous = run.features.has('blockingCalls');
  const count = fixedCount ?? pick.one([1, 2, 3, 5, 8, 1 + pick.below(20), 20]);
  const owners = pick.one([0, 0.3, 1]);
  const blockingShare = () => (synchronous ? pick.one([0, 0.3, 0.8]) : 0);
  const workers = Array.from({ length: count }, (_, n) => new Client(run, n, pick.chance(owners), blockingShare()));
  return { workers, listener: synchronous ? new Client(run, count, pick.chance(owners), 1) : undefined };
}
