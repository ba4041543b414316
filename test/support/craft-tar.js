/** Sets the checksum of the tar header at `at`. */
export function sealHeader(tar, at) {
  const sum = tar
    .fill(' ', at + 148, at + 156)
    .subarray(at, at + 512)
    .reduce((total, byte) => total + byte);
  tar.write(`${sum.toString(8).padStart(6, '0')}\0`, at + 148);
  return tar;
}

/** A ustar archive of `[name, data]` or `[name, link, flag]`, for what no tar would agree to write. */
export function craftTar(members) {
  const blocks = members.map(([name, content = '', flag = name.endsWith('/') ? '5' : '0']) => {
    const data = Buffer.from('12'.includes(flag) ? '' : content);
    const block = Buffer.alloc(512 + Math.ceil(data.length / 512) * 512);
    const fields = { 0: name, 100: '0000755', 124: data.length.toString(8), 136: '1', 156: flag, 257: 'ustar\x0000' };
    for (const [at, text] of Object.entries(fields)) block.write(text, Number(at));
    if ('12'.includes(flag)) block.write(content, 157);
    data.copy(block, 512);
    return sealHeader(block, 0);
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}
