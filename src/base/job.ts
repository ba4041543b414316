/** What every call that can run long accepts. @public */
export interface Job {
  /** Cancels the call, which then rejects with an `AbortError`. */
  signal?: AbortSignal;
  /** Called now and then with how far the work has come. */
  onProgress?(progress: { done: number; total: number }): void;
}
