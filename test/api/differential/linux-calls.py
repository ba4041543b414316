"""The system calls that node:fs lacks."""
import ctypes, errno, fcntl, json, os, struct, sys

libc = ctypes.CDLL(None, use_errno=True)
FICLONERANGE, FIDEDUPERANGE, GETFLAGS, SETFLAGS = 0x4020940D, 0xC0189436, 0x80086601, 0x40086602
SUBVOL_CREATE, SNAP_CREATE_V2, SUBVOL_RDONLY = 0x5000940E, 0x50009417, 2
FLAGS = {'compress': 0x4, 'immutable': 0x10, 'appendOnly': 0x20, 'nocompress': 0x400, 'nodatacow': 0x800000}
opened = []


def fd(path, flags=os.O_RDONLY):
    opened.append(os.open(path, flags))
    return opened[-1]


def fallocate(path, mode, offset, length):
    if libc.fallocate(fd(path, os.O_RDWR), mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), 'fallocate')


def seek(path, offset, whence):
    return os.lseek(fd(path), offset, os.SEEK_DATA if whence == 'data' else os.SEEK_HOLE)


def reflink(source, target, at, to, length):
    request = struct.pack('qQQQ', fd(source), at, length, to)
    fcntl.ioctl(fd(target, os.O_RDWR), FICLONERANGE, request)


def dedupe(source, target, at, to, length):
    first = fd(source)
    request = bytearray(struct.pack('QQHHIqQQiI', at, length, 1, 0, 0, fd(target, os.O_RDWR), to, 0, 0, 0))
    fcntl.ioctl(first, FIDEDUPERANGE, request)
    shared, status = struct.unpack_from('Qi', request, 40)
    if status < 0:
        raise OSError(-status, 'dedupe')
    return shared


def flag_bits(path):
    return struct.unpack('i', fcntl.ioctl(fd(path), GETFLAGS, bytes(4)))[0]


def set_flags(path, flags):
    bits = flag_bits(path)
    for name, value in flags.items():
        bits = bits | FLAGS[name] if value else bits & ~FLAGS[name]
    fcntl.ioctl(fd(path), SETFLAGS, struct.pack('i', bits))


def subvolume(path):
    directory, name = os.path.split(path)
    fcntl.ioctl(fd(directory, os.O_DIRECTORY), SUBVOL_CREATE, bytearray(struct.pack('q4088s', 0, name.encode())))


def snapshot(source, path, read_only):
    if os.stat(source).st_ino != 256:  # `btrfs subvolume snapshot` too checks this before it opens the target.
        raise OSError(errno.EINVAL, 'not a subvolume')
    directory, name = os.path.split(path)
    request = struct.pack('qQQ32x4040s', fd(source), 0, SUBVOL_RDONLY if read_only else 0, name.encode())
    fcntl.ioctl(fd(directory, os.O_DIRECTORY), SNAP_CREATE_V2, bytearray(request))


CALLS = {
    'getxattr': lambda path, name: os.getxattr(path, name).hex(),
    'setxattr': lambda path, name, value: os.setxattr(path, name, value.encode()),
    'listxattr': os.listxattr,
    'removexattr': os.removexattr,
    'mknod': lambda path, mode, major, minor: os.mknod(path, mode, os.makedev(major, minor)),
    'getFlags': lambda path: {name: bool(flag_bits(path) & bit) for name, bit in FLAGS.items()},
    'setFlags': set_flags,
    **{call.__name__: call for call in (fallocate, seek, reflink, dedupe, subvolume, snapshot)},
}


def serve(calls):
    """Each line of input is [name, ...arguments], and is answered by one line."""
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        try:
            answer = {'value': calls[name](*arguments)}
        except OSError as error:
            answer = {'code': 'ENOTSUP' if error.errno == errno.EOPNOTSUPP else errno.errorcode[error.errno]}
        while opened:
            os.close(opened.pop())
        print(json.dumps(answer), flush=True)


if __name__ == '__main__':
    serve(CALLS)
