import { ignore } from '../../base/errors.js';
import type { Scheduler } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Context } from '../context.js';
import type { ArgumentsOf, Backend, OperationName, ResultOf } from './backend.js';
import { OpenThings } from './open-things.js';
import { ON_OPEN_THINGS, OPERATIONS } from './operations.js';

interface Dispatch {
  readonly call: (target: unknown, ...args: unknown[]) => Task<unknown>;
  readonly takesContext: boolean;
}

const DISPATCH = new Map(
  Object.entries(OPERATIONS).map(([name, call]) => [name, { call, takesContext: !(name in ON_OPEN_THINGS) }]),
);

/** The backend of a mount in this thread. Its descriptors mean nothing to any other backend. */
export class LocalBackend extends OpenThings implements Backend {
  readonly scheduler: Scheduler;
  readonly isView: boolean;

  constructor(context: Context) {
    super(context);
    this.scheduler = context.mount.scheduler;
    this.isView = context.view !== undefined;
  }

  perform<Name extends OperationName>(name: Name, args: ArgumentsOf<Name>): Task<ResultOf<Name>> {
    const { call, takesContext } = DISPATCH.get(name) as Dispatch;
    return call(takesContext ? this.context : this, ...args) as Task<ResultOf<Name>>;
  }

  isOpen(fd: number): boolean {
    return this.file(fd) !== undefined;
  }

  keepOpen(fd: number, onClose: (hurried: boolean) => void): () => void {
    return this.file(fd)?.use(onClose) ?? ignore;
  }
}

const backends = new WeakMap<Context, LocalBackend>();

/** The backend that all forms of the calls on one public object share. */
export function localBackendOf(context: Context): LocalBackend {
  let backend = backends.get(context);
  if (!backend) backends.set(context, (backend = new LocalBackend(context)));
  return backend;
}
