"""A pool and ext4 behind one face, so that a test of the kernel's contract shows that it asks nothing unusual."""

import fcntl
import os
import struct

from rig import run, xcodefs

EXT4_SHUTDOWN = 0x8004587D
WITHOUT_FLUSHING_THE_LOG = 2
OPTIONS_OF_FUSE = {"allow_other", "syncfs"}


class OnPool:
    def __init__(self, lab):
        self.pool = lab.pool(3)
        self.at = self.pool.at

    def mount(self, options=""):
        self.pool.mount(options)

    def unmount(self):
        self.pool.unmount()

    def crash(self):
        """Whatever is not durable is lost. It may have been unmounted already."""
        self.pool.kill()
        run("umount", "--lazy", "--no-canonicalize", self.at, code=None)

    def remount_read_only(self):
        xcodefs("mount", "-o", "remount,ro", self.at)


class OnExt4:
    def __init__(self, lab):
        self.image = lab.directory(size_mib=260) / "image"
        self.at = lab.directory()
        run("mkfs.ext4", "-q", "-b", "4096", self.image, "256M")
        self.mount()

    def mount(self, options=""):
        own = [option for option in options.split(",") if option not in OPTIONS_OF_FUSE]
        run("mount", "-o", ",".join(["loop", "commit=600", *own]), self.image, self.at)

    def unmount(self):
        run("umount", self.at)

    def crash(self):
        if os.path.ismount(self.at):
            root = os.open(self.at, os.O_RDONLY)
            fcntl.ioctl(root, EXT4_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING_THE_LOG))
            os.close(root)
            run("umount", "--lazy", self.at)

    def remount_read_only(self):
        run("mount", "-o", "remount,ro", self.at)


def remount(subject, options=""):
    subject.unmount()
    subject.mount(options)
