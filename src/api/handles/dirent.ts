import { MODE_OF_ENTRY_TYPE } from '../../format/dir-item.js';
import { FileKind } from './stats.js';

/** A name in a directory, and the kind of file that it leads to. @public */
export class Dirent<Name = string> extends FileKind {
  /** The name alone. */
  name: Name;
  /** The directory that holds it. */
  parentPath: string;
  readonly #type: number;

  /** @internal */
  constructor(name: Name, parentPath: string, type: number) {
    super();
    this.name = name;
    this.parentPath = parentPath;
    this.#type = type;
  }

  /** The type that it was made with, from which another thread can make its like. @internal */
  static typeOf(entry: Dirent<unknown>): number {
    return entry.#type;
  }

  /** Node 20's name for `parentPath`. */
  get path(): string {
    return this.parentPath;
  }

  /** @internal */
  protected override get typeBits(): number {
    return MODE_OF_ENTRY_TYPE[this.#type];
  }
}
