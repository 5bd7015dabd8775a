"""One request through Linux AIO or io_uring, waited for. Python has neither."""

import ctypes
import mmap
import os
import platform
import struct

_libc = ctypes.CDLL(None, use_errno=True)
_libc.syscall.restype = ctypes.c_long
_AIO_CALLS = {"x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4)}
_IO_URING_SETUP, _IO_URING_ENTER = 425, 426
_ENTRIES_OFFSET = 0x10000000


def _call(*arguments: int | ctypes.Array[ctypes.c_char]) -> int:
    result: int = _libc.syscall(*(ctypes.c_long(word) if isinstance(word, int) else word for word in arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), f"system call {arguments[0]!r}: {os.strerror(ctypes.get_errno())}")
    return result


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def aligned(data: bytes) -> mmap.mmap:
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


def _span(buffer: mmap.mmap | None) -> tuple[int, int]:
    return (0, 0) if buffer is None else (ctypes.addressof(ctypes.c_char.from_buffer(buffer)), len(buffer))


class Aio:
    def __init__(self) -> None:
        setup, self._destroy, self._submit, self._get_events = _AIO_CALLS[platform.machine()]
        context = ctypes.create_string_buffer(8)
        _call(setup, 1, context)
        self._context: int = struct.unpack("Q", context)[0]

    def close(self) -> None:
        _call(self._destroy, self._context)

    def run(self, descriptor: int, buffer: mmap.mmap | None, flags: int = 0) -> int:
        """Writes `buffer` at the start of the file. Without one it is an `fsync`."""
        opcode = 2 if buffer is None else 1
        fields = struct.pack("QIIHhIQQqQII", 0, 0, flags, opcode, 0, descriptor, *_span(buffer), 0, 0, 0, 0)
        request, event = ctypes.create_string_buffer(fields), ctypes.create_string_buffer(32)
        _call(self._submit, self._context, 1, ctypes.create_string_buffer(struct.pack("Q", ctypes.addressof(request))))
        _call(self._get_events, self._context, 1, 1, event, 0)
        return _checked(struct.unpack("QQqq", event)[2])


class Uring:
    def __init__(self) -> None:
        parameters = ctypes.create_string_buffer(120)
        self._ring = _call(_IO_URING_SETUP, 1, parameters)
        self._submission_tail: int = struct.unpack_from("I", parameters, 44)[0]
        self._completions: int = struct.unpack_from("I", parameters, 100)[0]

    def close(self) -> None:
        os.close(self._ring)

    def run(self, descriptor: int, buffer: mmap.mmap | None, flags: int = 0) -> int:
        """As for `Aio`, but only once."""
        opcode = 3 if buffer is None else 23
        with mmap.mmap(self._ring, mmap.PAGESIZE) as rings, mmap.mmap(self._ring, 64, offset=_ENTRIES_OFFSET) as entry:
            struct.pack_into("BBHiQQII", entry, 0, opcode, 0, 0, descriptor, 0, *_span(buffer), flags)
            struct.pack_into("I", rings, self._submission_tail, 1)
            _call(_IO_URING_ENTER, self._ring, 1, 1, 1, 0, 0)
            return _checked(struct.unpack_from("Qi", rings, self._completions)[1])
