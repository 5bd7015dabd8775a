"""A read-only reader of pools, written from docs/format.md alone. It shares no code with the program.

It shows that the page is enough to get the files back: `Reader(members).walk()` gives every path, and
`show` chooses a snapshot. An encrypted pool also takes `key`, the contents of a key file.
The metadata, and each file in its turn, are held in memory.
"""

import io
import os
import stat
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, reduce
from itertools import combinations, count, islice, pairwise, product
from operator import xor
from pathlib import Path
from typing import NamedTuple, TypeVar
from zlib import crc32

from unsealing import SALT, TAG, Ring, Secret, Slot
from xxhash import xxh3_64_intdigest
from zstandard import ZstdDecompressor, ZstdError

T = TypeVar("T")
PAGE = 4096
TABLES = "singles inodes names entries xattrs extents inline orphans segments layouts stripes suspects hurt".split()
TABLES += "snapshots saved_rows saved_keys saved_ranges parents".split()
KNOWN_FEATURES = 0b11111
ENCRYPTION = 1 << 4
RING_KEY = bytes([1, 12])
KINDS = [stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK]
NIM_TIMES = [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]]


class Unreadable(Exception):
    """The members given do not hold what was asked for."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Unreadable(otherwise)


def read(path: Path, offset: int, length: int) -> bytes:
    """What cannot be read is zeros, and is left for a checksum to judge."""
    with suppress(OSError), open(path, "rb") as file:
        return os.pread(file.fileno(), length, offset).ljust(length, b"\0")
    return bytes(length)


def little(data: bytes, offset: int, length: int) -> int:
    return int.from_bytes(data[offset : offset + length], "little")


def whole_pages(length: int) -> int:
    return -(-length // PAGE) * PAGE


def key(*numbers: int) -> bytes:
    digits = [number.to_bytes((number.bit_length() + 7) // 8, "big") for number in numbers]
    return b"".join(bytes([len(some)]) + some for some in digits)


class Postcard(io.BytesIO):
    def number(self) -> int:
        byte = self.read(1)[0]
        return byte if byte < 128 else byte - 128 + (self.number() << 7)

    def signed(self) -> int:
        number = self.number()
        return (number >> 1) ^ -(number & 1)

    def numbers(self, how_many: int) -> list[int]:
        return [self.number() for _ in range(how_many)]

    def blob(self) -> bytes:
        return self.read(self.number())

    def many(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.number())]

    def maybe(self, item: Callable[[], T]) -> T | None:
        return item() if self.number() else None

    def extents(self) -> list[list[int]]:
        return self.many(lambda: self.numbers(6))

    def slot(self) -> Slot:
        number, time, memory_kib, passes, lanes = self.numbers(5)
        return Slot(number, time, memory_kib, passes, lanes, self.read(SALT), self.blob())

    def ring(self) -> Ring:
        pool_id, cipher, serial, slots = self.read(16), self.number(), self.number(), self.many(self.slot)
        return Ring(pool_id, cipher, serial, slots, self.getvalue()[: self.tell()], self.read(SALT + TAG))


class Code(NamedTuple):
    columns: int
    rows: int
    equations: list[set[int]]
    data: list[int]


def reduced(vector: int, basis: list[int]) -> int:
    """Clears from the vector the top bit of each vector of the basis, which were all reduced in their turn."""
    return reduce(lambda rest, other: min(rest, rest ^ other), basis, vector)


def by_rank(columns: int, rows: int, places: Iterable[Iterable[tuple[int, int]]], lone_first: bool = False) -> Code:
    """The code with these equations, each given as (row, column) pairs, and with its parity where the rank rises."""
    equations = [{column * rows + row for row, column in some if column < columns} for some in places]
    basis, data = list[int](), []
    order = [column * rows + row for row in reversed(range(rows)) for column in range(columns)]
    for cell in sorted(order, key=lambda cell: lone_first and sum(cell in cells for cells in equations) != 1):
        if vector := reduced(sum(1 << n for n, cells in enumerate(equations) if cell in cells), basis):
            basis.append(vector)
        else:
            data.append(cell)
    return Code(columns, rows, equations, sorted(data))


def prime_from(least: int) -> int:
    return next(n for n in count(least) if all(n % factor for factor in range(2, n)))


def xicode(width: int) -> Code:
    p = prime_from(width - 1)
    inner, place = range(1, p), dict[tuple[int, int], tuple[int, int]]()
    for column, j in enumerate(range(p + 1 - width, p + 1)):
        stored = [*inner] if j in (0, p) else [*(i for i in inner if i not in (j, p - j)), 0, p]
        place |= {(i, j): (row, column) for row, i in enumerate(stored)}
    lines = [[(i, j) for j in range(p + 1)] for i in inner]
    lines += [[(r, i), *((t, (i + way * t) % p) for t in inner)] for r, way in [(0, -1), (p, 1)] for i in inner]
    return by_rank(width, p - 1, ([place[at] for at in line if at in place] for line in lines), lone_first=True)


def xcode(width: int) -> Code:
    p = prime_from(width)
    lines = product([(p - 2, 1), (p - 1, -1)], range(p))
    return by_rank(width, p, ([(r, i), *((k, (i + way * (k + 2)) % p) for k in range(p - 2))] for (r, way), i in lines))


def scode(a: int, b: int, n: int) -> Code:
    def line(slope: int, k: int) -> list[tuple[int, int]]:
        return [(i, j) for i in range(n - 2) for j in range(n) if (i + slope * j) % n == (n - 2 + slope * k) % n]

    return by_rank(n, n, ([(row, k), *line(slope, k)] for row, slope in [(n - 2, a), (n - 1, b)] for k in range(n)))


def reed_muller(order: int, bits: int) -> Code:
    columns = range(1 << bits)
    masks = [sum(1 << bit for bit in some) for some in combinations(range(bits), order + 1)]
    groups = ([(0, c) for c in columns if c & ~mask == base] for mask in masks for base in columns if not base & mask)
    return by_rank(len(columns), 1, groups)


def over_gf4(parity: list[int], factors: dict[int, list[int]]) -> Code:
    """`factors` says what each data column is multiplied by, for each parity column."""
    equations, data = [], [2 * column + row for column in sorted(factors) for row in (0, 1)]
    for (n, column), row in product(enumerate(parity), (0, 1)):
        terms = {cell for cell in data if NIM_TIMES[factors[cell // 2][n]][1 << cell % 2] >> row & 1}
        equations.append({2 * column + row, *terms})
    return Code(len(parity) + len(factors), 2, equations, data)


def lexicode(width: int) -> Code:
    require(width <= 21, "three parity columns serve at most 21 columns")
    parity, factors = [column for column in (0, 1, 5) if column < width], dict[int, list[int]]()
    for column in (column for column in range(width) if column not in parity):
        taken = [[NIM_TIMES[by][digit] for digit in digits] for digits in factors.values() for by in (1, 2, 3)]
        choices = ([n % 4, n // 4 % 4, n // 16] for n in range(4 ** sum(other < column for other in parity)))
        factors[column] = next(digits for digits in choices if digits.count(0) < 2 and digits not in taken)
    return over_gf4(parity, factors)


def times(one: Code, two: Code) -> Code:
    def pair(first: int, second: int) -> int:
        (c1, r1), (c2, r2) = divmod(first, one.rows), divmod(second, two.rows)
        return (c2 * one.columns + c1) * one.rows * two.rows + r2 * one.rows + r1

    equations = [{pair(a, b) for a in cells} for cells in one.equations for b in range(two.columns * two.rows)]
    equations += [{pair(a, b) for b in cells} for cells in two.equations for a in range(one.columns * one.rows)]
    data = sorted(pair(a, b) for a in one.data for b in two.data)
    return Code(one.columns * two.columns, one.rows * two.rows, equations, data)


FAMILIES: dict[str, Callable[..., Code]] = {
    "xcode": xcode,
    "xicode": xicode,
    "scode": scode,
    "parity": lambda n: Code(n, 1, [set(range(n))], list(range(n - 1))),
    "mirror": lambda n: Code(n, 1, [{0, cell} for cell in range(1, n)], [0]),
    "rm": reed_muller,
    "hexacode": lambda: over_gf4([3, 4, 5], {0: [1, 2, 2], 1: [2, 1, 2], 2: [2, 2, 1]}),
    "lexicode": lexicode,
}


@cache
def code_named(text: str) -> Code:
    if "*" in text:
        return reduce(times, map(code_named, text.split("*")))
    family, _, arguments = text.partition(":")
    require(family in FAMILIES, f"unknown code {text}")
    return FAMILIES[family](*(int(argument) for argument in arguments.split(",") if argument))


def solve(code: Code, known: dict[int, int], cell_bits: int) -> Iterator[int]:
    """Gives the data cells. An equation is one number: a bit for each lost cell, above the XOR of its other cells."""
    cells = [known.get(cell, 1 << (cell_bits + cell)) for cell in range(code.columns * code.rows)]
    basis: list[int] = []
    for equation in code.equations:
        if (vector := reduced(reduce(xor, (cells[cell] for cell in equation), 0), basis)) >> cell_bits:
            basis.append(vector)
        else:
            require(vector == 0, "a stripe's equations do not hold")
    for cell in code.data:
        value = reduced(cells[cell], basis)
        require(value >> cell_bits == 0, "a stripe has lost too many cells")
        yield value


class Frame(NamedTuple):
    level: int
    stored_length: int
    unpacked_length: int

    def unpack(self, stored: bytes) -> bytes:
        require(self.unpacked_length <= min(131072, 32 * self.stored_length), "a frame is too long")
        if self.level:
            try:
                stored = ZstdDecompressor().decompressobj().decompress(stored)
            except ZstdError as error:
                raise Unreadable("a frame does not unpack") from error
        require(len(stored) == self.unpacked_length, "a frame has the wrong length")
        return stored


class Stripe:
    def __init__(self, row: Postcard) -> None:
        self.crcs, marks = row.blob(), row.number()
        require(marks <= 2, "a stripe has unknown marks")
        self.distrusted, self.salt, self.frames = marks == 1, b"", list[Frame]()
        if marks == 2:
            self.distrusted, self.salt = bool(row.number()), row.maybe(lambda: row.read(SALT)) or b""
            frames = Postcard(row.blob())
            while level := frames.read(1):
                self.frames.append(Frame(level[0], frames.number(), frames.number()))


class Label(NamedTuple):
    pool_id: bytes
    member_id: int
    features: int


def label(member: Path) -> Label | None:
    for data in (read(member / name, 0, 48) for name in ("label", "meta/label")):
        magic, version, features, pool_id, member_id, crc = struct.unpack("<8sIQ16sQI", data)
        if magic == b"xcodefs\n" and crc == crc32(data[:44]):
            require(version == 1 and not features & ~KNOWN_FEATURES, f"{member} has an unknown version or feature")
            return Label(pool_id, member_id, features)
    return None


opened = cache(Slot.open)


def rings(member: Path, pool_id: bytes) -> Iterator[Ring]:
    for block in (read(member / "meta/keys", n * PAGE, PAGE) for n in (0, 1)):
        if little(block, 0, 4) == crc32(block[4:]):
            if (ring := Postcard(block[4:]).ring()).pool_id == pool_id and ring.acceptable():
                yield ring


def unlock(found: list[Ring], given: bytes) -> Secret:
    """The master key, if any slot gives it."""
    for ring in found:
        for secret in filter(None, (opened(slot, ring.pool_id, ring.cipher, given) for slot in ring.slots)):
            if ring.sealed_by(secret):
                return secret
    raise Unreadable("the key is wrong, or was removed")


class Record:
    def __init__(self, body: Postcard, encrypted: bool) -> None:
        self.position = body.numbers(2)
        self.lineage, self.writer, _settled = body.numbers(3)
        self.forks = dict(body.many(lambda: (body.number(), body.numbers(2))))
        _time, _code = body.number(), body.blob()
        seats = body.many(
            lambda: (body.number(), body.number(), body.maybe(body.number) if body.number() == 2 else None)
        )
        self.seats = {seat: member_id for seat, member_id, _successor in seats}
        _next_seat, _online = body.number(), body.many(body.number)
        self.log_id, self.holders, self.header = body.number(), body.many(body.number), body.blob()
        _file_length, _page_count = body.numbers(2)
        self.sums_root = b"".join(word.to_bytes(8, "little") for word in body.numbers(4 if encrypted else 1))


def records(member: Path, its: Label, secret: Secret | None) -> Iterator[Record]:
    for slot in (read(member / "meta/commit", n * PAGE, PAGE) for n in (0, 1)):
        if secret:
            slot = secret.open_box(b"record", slot, struct.pack("<Q", its.member_id)) or b""
        body = slot[8 : 8 + little(slot, 4, 4)]
        if body and little(slot, 0, 4) == crc32(its.pool_id + b"\0" + body):
            yield Record(Postcard(body), encrypted=bool(secret))


def newest(found: list[Record]) -> Record:
    require(found, "no member has a commit record")
    best, writers = max(found, key=lambda record: record.position), dict[tuple[int, int], int]()
    for record in found:
        related = record.lineage == best.lineage or record.position <= best.forks.get(record.lineage, [])
        writer = writers.setdefault((record.lineage, record.position[0]), record.writer)
        require(related and writer == record.writer, "the members were written apart")
    return best


class Entry(NamedTuple):
    """`mode` is the kind and the permissions. `contents` is a file's bytes or a symlink's target."""

    mode: int
    uid: int
    gid: int
    mtime_ns: int
    links: int
    xattrs: dict[bytes, bytes]
    contents: bytes
    rdev: int
    flags: int


class Reader:
    def __init__(self, directories: Iterable[Path], key: bytes | None = None) -> None:
        labels = {found: directory for directory in directories if (found := label(directory))}
        require(len({its.pool_id for its in labels}) == 1, "these are not the members of one pool")
        encrypted = any(its.features & ENCRYPTION for its in labels)
        require(encrypted == (key is not None), "the pool needs a key" if encrypted else "the pool is not encrypted")
        self.members = {its.member_id: at for its, at in labels.items()}
        offered = [ring for its, at in labels.items() for ring in rings(at, its.pool_id)]
        self.secret = None if key is None else unlock(offered, key)
        self.record = newest([record for its, at in labels.items() for record in records(at, its, self.secret)])
        self.tables = self.committed_tables()
        self.apply_log()
        if key is not None and RING_KEY in self.tables["singles"]:
            unlock([Postcard(self.tables["singles"][RING_KEY]).ring()], key)
        self.live = self.tables
        self.show(None)

    def seated(self, seat: int) -> list[Path]:
        """The seat's directory, if it was given."""
        return [at for member_id, at in self.members.items() if member_id == self.record.seats[seat]]

    def block(self, name: str, purpose: bytes, number: int, pointer: bytes) -> bytes:
        if not any(pointer):
            return bytes(PAGE)
        for copy in (read(member / name, number * PAGE, PAGE) for member in self.members.values()):
            if self.secret:
                if plain := self.secret.open(purpose, pointer[:SALT], number, copy + pointer[SALT:]):
                    return plain
            elif (xxh3_64_intdigest(copy) & ~1 or 2) == little(pointer, 0, 8) & ~1:
                return copy
        raise Unreadable(f"no member has block {number} of {name} intact")

    def page(self, number: int) -> bytes:
        pointer, position = self.record.sums_root, 0
        width, sizes = len(pointer), [2113665, 16513, 129, 1, 0] if self.secret else [262657, 513, 1, 0]
        base = PAGE // width
        for level, size in enumerate(sizes, 1):
            node = self.block("meta/sums", b"node", 2 * position + pointer[0] % 2, pointer)
            digit = number // base ** (len(sizes) - level) % base
            pointer, position = node[width * digit :][:width], position + 1 + digit * size
        return self.block("meta/pages", b"page", number, pointer)

    def tree(self, address: int) -> Iterator[tuple[bytes, bytes]]:
        header_pages, data_pages = struct.unpack_from("<II", self.record.header, 16)
        order, region = address >> 59, (address >> 20) % (1 << 20)
        first = 1 + region * (header_pages + data_pages) + header_pages + (address << order) % (1 << 20)
        node = b"".join(self.page(first + n) for n in range(1 << order))
        require(node[0] in (1, 2), f"page {first} is not a node")
        n = little(node, 2, 2)
        if node[0] == 2:
            for child in struct.unpack_from(f"<{n + 1}Q", node, 8 + 16 * (n + 1)):
                yield from self.tree(child)
        else:
            parts = [
                node[start:end] for start, end in pairwise([4 + 8 * n, *struct.unpack_from(f"<{2 * n}I", node, 4)])
            ]
            yield from zip(parts[:n], parts[n:], strict=True)

    def committed_tables(self) -> dict[str, dict[bytes, bytes]]:
        slot = self.record.header[192 if self.record.header[9] & 1 else 64 :]
        definitions = self.tree(little(slot, 8, 8)) if slot[1] else ()
        filled = {name.decode(): dict(self.tree(little(table, 10, 8))) for name, table in definitions if table[9]}
        require(set(filled) <= set(TABLES), "there is an unknown table")
        return {name: filled.get(name, {}) for name in TABLES}

    def log_blocks(self, log: Path, start: int, last_tag: bytes) -> Iterator[tuple[bytes, bytes]]:
        """What each block holds, and its tag, up to the first that fails that."""
        for offset in range(start, log.stat().st_size if log.exists() else 0, PAGE):
            block, place = read(log, offset, PAGE), struct.pack("<QQ", self.record.log_id, offset) + last_tag
            if not (held := self.secret.open_box(b"log", block, place) if self.secret else block):
                return
            last_tag = block[-16:]
            yield held, last_tag

    def log_entry(self, offset: int, last_tag: bytes) -> tuple[bytes, int, bytes] | None:
        """The body, the next entry's offset, and the tag before that."""
        for member in (member for seat in self.record.holders for member in self.seated(seat)):
            blocks = self.log_blocks(member / "meta/log", offset, last_tag)
            first = next(blocks, (bytes(PAGE), b""))
            crc, length, log_id, own_offset = struct.unpack_from("<IIQQ", first[0])
            if (log_id, own_offset) == (self.record.log_id, offset):
                own = [first, *islice(blocks, (23 + length) // len(first[0]))]
                entry = b"".join(held for held, _ in own)[: 24 + length]
                if crc32(entry[4:]) == crc:
                    return entry[24:], offset + len(own) * PAGE, own[-1][1]
        return None

    def apply_log(self) -> None:
        require(not self.record.holders or any(map(self.seated, self.record.holders)), "no holder of the log was given")
        offset, last_tag = 0, bytes(16)
        while (entry := self.log_entry(offset, last_tag)) is not None:
            body, offset, last_tag = Postcard(entry[0]), entry[1], entry[2]
            for _ in range(body.number()):
                row, value = body.blob(), body.maybe(body.blob)
                if value is None:
                    self.tables[TABLES[row[0]]].pop(row[1:], None)
                else:
                    self.tables[TABLES[row[0]]][row[1:]] = value

    def snapshots(self) -> dict[bytes, int]:
        """The id of each, by its name."""
        found = {}
        for row, value in self.live["snapshots"].items():
            if row != key(0) and value[0]:
                found[Postcard(value[1:]).blob()] = int.from_bytes(row[1:], "big")
        return found

    def shown_for_live(self) -> int | None:
        """The snapshot that stands for the live tree during a transaction."""
        if key(0) not in self.live["snapshots"]:
            return None
        catalog = Postcard(self.live["snapshots"][key(0)])
        _ = catalog.numbers(3), catalog.maybe(catalog.number), catalog.maybe(lambda: catalog.numbers(2))
        return catalog.maybe(catalog.number)

    def show(self, name: bytes | None) -> None:
        """From now on, `walk` gives that snapshot, or for `None` the live tree."""
        self.shown = self.shown_for_live() if name is None else self.snapshots()[name]
        self.tables = {table: dict(rows) for table, rows in self.live.items()}
        # The least id comes last, and so wins.
        for row, value in sorted(self.live["saved_rows"].items(), reverse=True):
            if self.shown and int.from_bytes(row[-4:], "big") >= self.shown:
                table = self.tables[TABLES[row[0]]]
                table[row[1:-5]] = value[1:]
                if value[0] == 0:
                    del table[row[1:-5]]

    def rows(self, table: str, inode: int) -> dict[bytes, bytes]:
        """The inode's rows, by the rest of their keys."""
        start = key(inode)
        return {row[len(start) :]: value for row, value in self.tables[table].items() if row.startswith(start)}

    def layout(self, epoch: int, counter: int) -> tuple[Code, int, list[int]]:
        """The code, `cell_bytes` and the seats."""
        layout = Postcard(self.tables["segments"][key(epoch, counter)])
        return code_named(layout.blob().decode()), layout.number(), layout.many(layout.number)

    def stripe(self, epoch: int, counter: int, index: int) -> Stripe:
        return Stripe(Postcard(self.tables["stripes"][key(epoch, counter, index)]))

    def data_cells(self, epoch: int, counter: int, index: int) -> Iterator[bytes]:
        (code, size, seats), stripe = self.layout(epoch, counter), self.stripe(epoch, counter, index)
        size, known = size + TAG if self.secret else size, {}
        name, start = f"data/{epoch:08x}-{counter:08x}", index * whole_pages(code.rows * size)
        place = struct.pack("<QQQ", epoch, counter, index)

        def verified(cell: int, stored: bytes) -> bytes | None:
            if crc32(stored) != little(stripe.crcs, 4 * cell, 4):
                return None
            if self.secret and cell in code.data:
                return self.secret.open(b"stripe", stripe.salt, cell, stored, place)
            return stored

        for cell, (seat, row) in enumerate(product(seats, range(code.rows))):
            for copy in (read(member / name, start + row * size, size) for member in self.seated(seat)):
                if verified(cell, copy):
                    known[cell] = little(copy, 0, size)
        require(not stripe.distrusted or len(known) == code.columns * code.rows, "a distrusted stripe has lost cells")
        for cell, value in zip(code.data, solve(code, known, 8 * size), strict=True):
            data = verified(cell, value.to_bytes(size, "little")) or b""
            require(data, "a decoded cell fails its CRC or its tag")
            yield data

    def plain_bytes(self, epoch: int, counter: int, offset: int, length: int) -> bytes:
        code, size, _seats = self.layout(epoch, counter)
        span = len(code.data) * size
        indexes = range(offset // span, (offset + length - 1) // span + 1)
        require(not any(self.stripe(epoch, counter, n).frames for n in indexes), "a plain extent is among frames")
        return b"".join(cell for n in indexes for cell in self.data_cells(epoch, counter, n))[offset % span :][:length]

    def unpacked_bytes(self, epoch: int, counter: int, offset: int, length: int) -> bytes:
        index, start = divmod(offset, 1 << 31)
        frames = self.stripe(epoch, counter, index).frames
        data = io.BytesIO(b"".join(self.data_cells(epoch, counter, index)))
        unpacked = b"".join(frame.unpack(data.read(frame.stored_length)) for frame in frames)
        require(start + length <= len(unpacked), "an extent goes beyond its stripe's frames")
        return unpacked[start : start + length]

    def extent_bytes(self, extent: list[int]) -> tuple[int, bytes]:
        offset, length, encoding, epoch, counter, segment_offset = extent
        require(encoding in (0, 1), f"unknown encoding {encoding}")
        return offset, (self.unpacked_bytes if encoding else self.plain_bytes)(epoch, counter, segment_offset, length)

    def live_pieces(self, inode: int) -> list[tuple[int, bytes]]:
        if key(inode) not in self.live["inodes"]:
            return []
        node = Postcard(self.live["inodes"][key(inode)])
        if node.numbers(11)[-1] != KINDS.index(stat.S_IFREG):
            return []
        _size, _held_bytes, extents = node.number(), node.number(), node.maybe(node.extents)
        if extents is None:
            extents = [extent for row in self.rows("extents", inode).values() for extent in Postcard(row).extents()]
        inline = [(int.from_bytes(rest[1:], "big"), piece) for rest, piece in self.rows("inline", inode).items()]
        return inline + [self.extent_bytes(extent) for extent in extents]

    def saved_pieces(self, inode: int, size: int) -> Iterator[tuple[int, bytes]]:
        """Those with the least id come last."""
        for rest, value in sorted(self.rows("saved_ranges", inode).items(), reverse=True):
            if self.shown and int.from_bytes(rest[1 : 1 + rest[0]], "big") >= self.shown:
                saved = Postcard(value[1:])
                if value[0] == 1:
                    yield self.extent_bytes(saved.numbers(6))
                else:
                    yield saved.number(), saved.blob() if value[0] else bytes(min(saved.number(), size))

    def file(self, inode: int, size: int) -> bytes:
        contents = bytearray(size)
        for offset, piece in [*self.live_pieces(inode), *self.saved_pieces(inode, size)]:
            part = piece[: max(0, size - offset)]
            contents[offset : offset + len(part)] = part
        return bytes(contents)

    def entry(self, inode: int) -> Entry:
        node = Postcard(self.tables["inodes"][key(inode)])
        permissions, uid, gid, links, _generation = node.numbers(5)
        ctime, since_mtime, _since_birth, _since_atime = (node.signed() for _ in range(4))
        _xattr_name_bytes, kind = node.number(), KINDS[node.number()]
        contents = node.blob() if kind == stat.S_IFLNK else b""
        if kind == stat.S_IFREG:
            size, _held_bytes, _extents = node.number(), node.number(), node.maybe(node.extents)
            contents = self.file(inode, size)
        elif kind == stat.S_IFDIR:
            node.numbers(3)
        rdev = node.number() if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0
        xattrs, flags = self.rows("xattrs", inode), little(node.read(1), 0, 1)
        return Entry(kind | permissions, uid, gid, ctime - since_mtime, links, xattrs, contents, rdev, flags)

    def walk(self, inode: int = 1, path: Path = Path()) -> Iterator[tuple[Path, Entry]]:
        """Every path, from the root's, which is `.`."""
        yield path, self.entry(inode)
        for name, value in sorted(self.rows("names", inode).items()):
            yield from self.walk(Postcard(value).number(), path / os.fsdecode(name))
