import { contextOf, wholeContextOf } from '../api/context.js';
import type { Files } from '../api/files.js';
import { BtrfsError, hasCode } from '../base/errors.js';
import { describeHolder } from '../jobs/check/references.js';
import type { RefObserver } from '../space/delayed-refs.js';
import { checkInvariants } from './invariants.js';

const CHANGES_KEPT = 12;
const FAULTS_SHOWN = 5;

/**
 * Finds the operation that breaks a reference count. It follows each delayed ref that an operation queues, and recounts
 * the whole volume after it, so keep the volume small.
 *
 * @example
 * ```ts
 * const verifier = new ReferenceVerifier(fs);
 * await verifier.run('overwrite /a', () => fs.writeFile('/a', data));
 * ```
 * @public
 */
export class ReferenceVerifier {
  readonly #files: Files;
  /** The latest changes to the references of each extent, by its address. */
  readonly #changes = new Map<number, string[]>();
  #verified = false;

  /** Takes a writable mount, or an open transaction. */
  constructor(files: Files) {
    if (wholeContextOf(files).mount.readOnly) throw new BtrfsError('EROFS', 'only a writable mount has refs to follow');
    this.#files = files;
  }

  /**
   * Runs one operation, and gives its outcome. If a count is wrong afterwards it rejects with `EUCLEAN`, naming the
   * operation and the latest changes to that extent's references. Run one at a time.
   */
  async run<T>(operation: string, work: () => Promise<T>): Promise<T> {
    if (!this.#verified) await this.#verify(`a reference count was wrong before '${operation}'`);
    const observers = contextOf(this.#files).mount.transactions.uncommitted?.running.space.delayed.observers ?? [];
    const observer: RefObserver = ({ address }, ref, cause) => {
      const change = `${ref.count > 0 ? '+' : ''}${ref.count} for ${describeHolder(ref)}, by tree ${cause} in '${operation}'`;
      this.#changes.set(address, [...(this.#changes.get(address) ?? []), change].slice(-CHANGES_KEPT));
    };
    observers.push(observer);
    try {
      return await work();
    } finally {
      await this.#verify(`'${operation}' broke a reference count`).finally(() =>
        observers.splice(observers.indexOf(observer), 1),
      );
    }
  }

  async #verify(accusation: string): Promise<void> {
    this.#verified = false;
    const faults = await this.#findFaults();
    this.#verified = faults.length === 0;
    if (this.#verified) return;
    const lines = faults.slice(0, FAULTS_SHOWN).map((fault) => {
      const changes = this.#changes.get(Number(/ at (\d+)/.exec(fault)?.[1])) ?? ['no ref of it was queued'];
      return [`\n  ${fault}`, ...changes].join('\n    ');
    });
    throw new BtrfsError('EUCLEAN', `${accusation}:${lines.join('')}`);
  }

  async #findFaults(): Promise<string[]> {
    // A ref that cannot be applied aborts the transaction: during the operation, or when the check runs it.
    const { abortCause } = contextOf(this.#files).mount.transactions;
    if (hasCode(abortCause, 'EUCLEAN')) return [abortCause.reason];
    try {
      const problems = await checkInvariants(this.#files);
      return problems.filter(({ kind }) => kind === 'reference' || kind === 'extent').map(({ message }) => message);
    } catch (error) {
      if (hasCode(error, 'EUCLEAN')) return [error.reason];
      throw error;
    }
  }
}
