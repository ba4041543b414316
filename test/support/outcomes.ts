/** The code that a call fails with, or `'ok'`. */
export function codeOf(call) {
  return call.then(
    () => 'ok',
    (error) => error.code ?? Promise.reject(error),
  );
}
