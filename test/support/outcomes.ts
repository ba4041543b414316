/** The code that a call fails with, or `'ok'`. */
export function codeOf(call) {
  return call.then(
    () => 'ok',
    (error) => error.code ?? Promise.reject(error),
  );
}

/** Runs `work` on a file that is open meanwhile. */
export async function withFile(fs, path, flags, work) {
  const handle = await fs.open(path, flags);
  try {
    return await work(handle);
  } finally {
    await handle.close();
  }
}
