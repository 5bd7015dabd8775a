"""Stops another process at a chosen file access, so that a test can act in the middle of a job at any speed.

The kernel asks for permission (fanotify) before each access to a file in the gated directories. For reads it asks
only about files that were opened after the gate was made.
"""

import ctypes
import os
import select
import struct
import threading
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)
LIBC.fanotify_mark.argtypes = [ctypes.c_int, ctypes.c_uint, ctypes.c_uint64, ctypes.c_int, ctypes.c_char_p]
AT_FDCWD = -100
FAN_CLOEXEC = 0x1
FAN_CLASS_CONTENT = 0x4
FAN_MARK_ADD = 0x1
FAN_ALLOW = 0x1
FAN_EVENT_ON_CHILD = 0x0800_0000
OPENS = 0x1_0000
READS = 0x2_0000
EVENT = struct.Struct("IBBHQii")
ANSWER = struct.Struct("iI")


def checked(result):
    if result < 0:
        reason = os.strerror(ctypes.get_errno())
        raise OSError(f"fanotify: {reason}. The tests need a kernel with CONFIG_FANOTIFY_ACCESS_PERMISSIONS")
    return result


class Gate:
    """Open at first. `accesses` is READS, OPENS or both. The test's own process always passes."""

    def __init__(self, directories, accesses=READS):
        self.group = checked(LIBC.fanotify_init(FAN_CLOEXEC | FAN_CLASS_CONTENT, os.O_RDONLY | os.O_CLOEXEC))
        for directory in directories:
            checked(
                LIBC.fanotify_mark(self.group, FAN_MARK_ADD, accesses | FAN_EVENT_ON_CHILD, AT_FDCWD, bytes(directory))
            )
        self.lock = threading.Lock()
        self.should_hold = None
        self.held = []
        self.stop = os.eventfd(0)
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.open()
        os.eventfd_write(self.stop, 1)
        self.thread.join()
        os.close(self.stop)
        os.close(self.group)

    def close(self, when=lambda: True):
        """Lets go of what it holds, and holds all accesses from the first at which `when` is true."""
        with self.lock:
            self.should_hold = when
            while self.held:
                self.allow(self.held.pop())

    def close_after_reading(self, process, size):
        start = bytes_read(process)
        self.close(lambda: process.poll() is None and bytes_read(process) >= start + size)

    def open(self):
        self.close(None)

    def is_holding(self):
        return bool(self.held)

    def allow(self, descriptor):
        try:
            os.write(self.group, ANSWER.pack(descriptor, FAN_ALLOW))
        except FileNotFoundError:
            pass  # The process was killed while it waited.
        os.close(descriptor)

    def serve(self):
        waiting = select.poll()
        waiting.register(self.group, select.POLLIN)
        waiting.register(self.stop, select.POLLIN)
        os.set_blocking(self.group, False)
        while self.stop not in dict(waiting.poll()):
            try:
                events = os.read(self.group, 64 * EVENT.size)
            except BlockingIOError:
                continue
            for *_, descriptor, pid in EVENT.iter_unpack(events):
                with self.lock:
                    if pid != os.getpid() and self.should_hold and (self.held or self.should_hold()):
                        self.held.append(descriptor)
                    else:
                        self.allow(descriptor)


def bytes_read(process):
    return int(Path(f"/proc/{process.pid}/io").read_text().split()[1])
