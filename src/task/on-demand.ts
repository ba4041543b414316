import { BtrfsError, reasonOf } from '../base/errors.js';
import { awaited, type Future } from './future.js';
import { Ready, type Task } from './task.js';

/** The module that an {@link OnDemand} gives. */
export type Loaded<T> = T extends OnDemand<infer Module> ? Module : never;

/** A module that a page downloads only when it is first needed. Get it with `yield*`, and list it in a `preload.ts`. */
export class OnDemand<Module> implements Task<Module> {
  private source: Ready<Module> | Future<Module> | undefined = undefined;

  constructor(private readonly load: () => Promise<Module>) {}

  /** Hands it the module, for a mount that cannot wait for an import. */
  provide(module: Module): void {
    this.source = new Ready(module);
  }

  /** Runs `work` once the module is there. */
  *use<R>(work: (module: Module) => Task<R>): Task<R> {
    return yield* work(yield* this);
  }

  /** Tasks that wait for one download go on in the order in which they came. */
  [Symbol.iterator](): ReturnType<Task<Module>[typeof Symbol.iterator]> {
    return (this.source ??= awaited(this.download()))[Symbol.iterator]();
  }

  private async download(): Promise<Module> {
    try {
      const module = await this.load();
      this.provide(module);
      return module;
    } catch (cause) {
      this.source = undefined;
      throw new BtrfsError('EIO', `a part of btrfs-ts could not be loaded: ${reasonOf(cause)}`, { cause });
    }
  }
}
