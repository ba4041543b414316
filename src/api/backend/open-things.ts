import type { Watch } from '../../files/memory/watchers.js';
import type { Context } from '../context.js';
import type { OpenDirectory } from '../handles/open-directory.js';
import type { OpenFile } from '../handles/open-file.js';

/** Far above any descriptor of the host, so that one which is passed to `node:fs` by mistake gives EBADF. */
const FIRST_NUMBER = 2 ** 30;
let issued = 0;

/** Things of one kind that a caller has open, by their numbers. No two tables use the same number. */
export class Numbered<T> extends Map<number, T> {
  add(thing: T): number {
    let number: number;
    do number = FIRST_NUMBER + (issued++ % FIRST_NUMBER);
    while (this.has(number));
    this.set(number, thing);
    return number;
  }
}

/** What one caller works on, and what it has open there. */
export class OpenThings {
  readonly files = new Numbered<OpenFile>();
  readonly directories = new Numbered<OpenDirectory>();
  readonly watches = new Numbered<Watch>();

  constructor(readonly context: Context) {}

  /** The file with a descriptor, unless that is closed. */
  file(fd: number): OpenFile | undefined {
    const file = this.files.get(fd);
    return file?.closing ? undefined : file;
  }
}
