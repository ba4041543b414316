import { BtrfsError } from '../../base/errors.js';
import type { Backend } from '../backend/backend.js';

/** An open file as its caller knows it: a number, and the backend that gave that. */
export class Descriptor {
  constructor(
    readonly backend: Backend,
    readonly fd: number,
  ) {}

  get isOpen(): boolean {
    return this.backend.isOpen(this.fd);
  }

  /** Refuses to be a way out of a view. */
  requireUsableIn(backend: Backend): void {
    if (backend.isView && backend !== this.backend)
      throw new BtrfsError('EBADF', 'the file was not opened through this view');
  }

  requireOpen(syscall: string): void {
    if (!this.isOpen) throw new BtrfsError('EBADF', 'file closed', { syscall });
  }
}
