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

  requireOpen(syscall: string): void {
    if (!this.isOpen) throw new BtrfsError('EBADF', 'file closed', { syscall });
  }
}
