"""System calls as one user or another, with the directory in the first argument as their root."""
import errno, fcntl, os, runpy, struct, sys

base = runpy.run_path(os.path.join(os.path.dirname(__file__), 'linux-calls.py'))
fd, CALLS = base['fd'], base['CALLS']
SNAP_DESTROY, SUBVOL_SETFLAGS = 0x5000940F, 0x4008941A
OPEN_FLAGS = {
    'r': os.O_RDONLY,
    'r+': os.O_RDWR,
    'w': os.O_WRONLY | os.O_CREAT | os.O_TRUNC,
    'wx': os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_EXCL,
    'a': os.O_WRONLY | os.O_CREAT | os.O_APPEND,
}


def become(uid, gid, groups, umask):
    """Root stays the saved id, which lends no rights but lets the process come back."""
    os.setresuid(0, 0, 0)
    os.setgroups(groups)
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, 0)
    os.umask(umask)


def write_file(path, text, flag, mode):
    base['opened'].append(os.open(path, OPEN_FLAGS[flag], mode))
    if text:
        os.write(base['opened'][-1], text.encode())


def access(path, mode):
    if base['libc'].access(path.encode(), mode):
        raise OSError(base['ctypes'].get_errno(), 'access')


def lstat(path):
    stats = os.lstat(path)
    return [stats.st_mode, stats.st_uid, stats.st_gid]


def subvolume_fd(path):
    if os.stat(path).st_ino != 256:
        raise OSError(errno.EINVAL, 'not a subvolume')
    return fd(path)


def set_read_only(path, read_only):
    fcntl.ioctl(subvolume_fd(path), SUBVOL_SETFLAGS, struct.pack('Q', 2 if read_only else 0))


def snapshot(source, path):
    if os.fstat(subvolume_fd(source)).st_uid != os.geteuid() != 0:  # The ioctl asks this only once both are open.
        raise OSError(errno.EPERM, 'not the owner')
    CALLS['snapshot'](source, path, False)


os.chroot(sys.argv[1])
os.chdir('/')
base['serve']({
    **CALLS,
    **{name: getattr(os, name) for name in ('mkdir', 'rmdir', 'unlink', 'rename', 'symlink', 'chmod', 'chown', 'lchown')},
    'become': become,
    'access': access,
    'lstat': lstat,
    'writeFile': write_file,
    'snapshot': snapshot,
    'setReadOnly': set_read_only,
    'open': lambda path, flag: fd(path, OPEN_FLAGS[flag]) and None,
    'readFile': lambda path: os.read(fd(path), 1 << 16).hex(),
    'readdir': lambda path: sorted(os.listdir(path)),
    'truncate': lambda path, size: os.ftruncate(fd(path, os.O_RDWR), size),
    'link': lambda old, new: os.link(old, new, follow_symlinks=False),
    'utimes': lambda path: os.utime(path, (1, 2)),
    'lgetxattr': lambda path, name: os.getxattr(path, name, follow_symlinks=False).hex(),
    'lsetxattr': lambda path, name, value: os.setxattr(path, name, bytes.fromhex(value), follow_symlinks=False),
    'llistxattr': lambda path: sorted(os.listxattr(path, follow_symlinks=False)),
    'lremovexattr': lambda path, name: os.removexattr(path, name, follow_symlinks=False),
})
