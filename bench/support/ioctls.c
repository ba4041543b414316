// Linux's own answers to fiemap and backref queries, and the time that the ioctls alone take.
//
//   ioctls fiemap ROUNDS FILE START LENGTH [FILE START LENGTH]...   LENGTH -1 is "to the end"
//   ioctls count ROUNDS FILE START LENGTH [FILE START LENGTH]...
//   ioctls inodes ROUNDS MOUNT ADDRESS...
//   ioctls starts ROUNDS MOUNT ADDRESS...                           LOGICAL_INO with IGNORE_OFFSET
//
// It prints one line of numbers for each query, or the negated errno, and then the milliseconds of the best round.

#include <errno.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

// Room for a whole answer, since Linux forgets what it has learned between calls.
#define MOST_EXTENTS 400000
// Linux clears and copies the whole buffer, so it starts small.
#define FIRST_INODES_BUFFER 4096
#define LARGEST_INODES_BUFFER (1 << 20)
// Long rounds vary little, so there are fewer of them.
#define PATIENCE_MILLISECONDS 2000

static double spent;

static int timed_ioctl(int fd, unsigned long request, void *argument) {
  struct timespec from, to;
  clock_gettime(CLOCK_MONOTONIC, &from);
  int failure = ioctl(fd, request, argument) < 0 ? -errno : 0;
  clock_gettime(CLOCK_MONOTONIC, &to);
  spent += (to.tv_sec - from.tv_sec) * 1e3 + (to.tv_nsec - from.tv_nsec) / 1e6;
  return failure;
}

static int open_or_exit(const char *path) {
  int fd = open(path, O_RDONLY);
  if (fd >= 0) return fd;
  perror(path);
  exit(1);
}

static void map_file(char **query, int count_only, int print) {
  static struct fiemap *map;
  size_t size = sizeof *map + MOST_EXTENTS * sizeof(struct fiemap_extent);
  // Filled, so that no page fault counts as Linux's time.
  if (!map) map = memset(malloc(size), 1, size);
  *map = (struct fiemap){
      .fm_start = atoll(query[1]), .fm_length = atoll(query[2]), .fm_extent_count = count_only ? 0 : MOST_EXTENTS};
  int fd = open_or_exit(query[0]);
  int failure = timed_ioctl(fd, FS_IOC_FIEMAP, map);
  close(fd);
  if (!print) return;
  if (failure || count_only) printf("%d", failure ? failure : (int)map->fm_mapped_extents);
  for (unsigned i = 0; !failure && !count_only && i < map->fm_mapped_extents; i++) {
    struct fiemap_extent *extent = &map->fm_extents[i];
    printf("%llu %llu %llu %u ", extent->fe_logical, extent->fe_physical, extent->fe_length, extent->fe_flags);
  }
  putchar('\n');
}

static void find_inodes(int fd, const char *address, __u64 flags, int print) {
  static __u64 buffer[LARGEST_INODES_BUFFER / sizeof(__u64)];
  struct btrfs_data_container *found = (void *)buffer;
  struct btrfs_ioctl_logical_ino_args query = {
      .logical = atoll(address), .size = FIRST_INODES_BUFFER, .flags = flags, .inodes = (__u64)found};
  int failure = timed_ioctl(fd, BTRFS_IOC_LOGICAL_INO_V2, &query);
  if (!failure && found->elem_missed > 0) {
    query.size = sizeof buffer;
    failure = timed_ioctl(fd, BTRFS_IOC_LOGICAL_INO_V2, &query);
  }
  if (!print) return;
  if (failure) printf("%d", failure);
  for (unsigned i = 0; !failure && i < found->elem_cnt; i++) printf("%llu ", found->val[i]);
  putchar('\n');
}

int main(int argc, char **argv) {
  if (argc < 5) return 2;
  int counts = !strcmp(argv[1], "count"), maps = counts || !strcmp(argv[1], "fiemap");
  __u64 flags = strcmp(argv[1], "starts") ? 0 : BTRFS_LOGICAL_INO_ARGS_IGNORE_OFFSET;
  int rounds = atoi(argv[2]), mount = maps ? -1 : open_or_exit(argv[3]);
  double best = 0, total = 0;
  for (int round = 1; round <= rounds; round++) {
    if (total > PATIENCE_MILLISECONDS) rounds = round;
    spent = 0;
    if (maps)
      for (int i = 3; i + 2 < argc; i += 3) map_file(argv + i, counts, round == rounds);
    else
      for (int i = 4; i < argc; i++) find_inodes(mount, argv[i], flags, round == rounds);
    if (round == 1 || spent < best) best = spent;
    total += spent;
  }
  printf("%f\n", best);
  return 0;
}
