import { isJobEnding } from '../../dist/testing/simulation/jobs.js';

/** The jobs of one mount that have not been waited for. */
export class Background {
  #running = [];

  start(job) {
    const fault = (error) => (isJobEnding(error) ? undefined : error);
    this.#running.push(job().then(() => undefined, fault));
  }

  /** Waits for them all, and throws what a sound volume would not. */
  async finish() {
    const fault = (await Promise.all(this.#running.splice(0))).find(Boolean);
    if (fault) throw fault;
  }
}
