"""Streams on an encrypted pool, on a plain one, and on gocryptfs over a plain one."""

import argparse
import os
from pathlib import Path

from compare import fresh
from compressed import stream
from filesystems import Xcodefs, run
from samples import Samples, in_turn

WORKLOADS = {f"{verb} a stream": "MB/s" for verb in ("write", "read")}


def key_file(top: Path) -> Path:
    (top / "key").write_text("only for a benchmark\n")
    return top / "key"


class Encrypted(Xcodefs):
    name = "encrypted"
    cipher = "aes-256-gcm"

    def create(self) -> None:
        self.create_options = ["--key-file", key_file(self.top), "--cipher", self.cipher]
        self.mount_options = f"key_file={key_file(self.top)}"
        super().create()


class WithChaCha(Encrypted):
    name = "with ChaCha20"
    cipher = "chacha20-poly1305"


class Gocryptfs(Xcodefs):
    """With its defaults, under which it uses AES-256-GCM too."""

    name = "gocryptfs"

    def mount(self, missing: int = 0) -> None:
        below = self.top / "below"
        below.mkdir(exist_ok=True)
        run(self.binary, "mount", *self.stores, below)
        if not (below / "gocryptfs.conf").exists():
            run("gocryptfs", "-init", "-q", "-passfile", key_file(self.top), below)
        run("sh", "-c", 'gocryptfs -q -passfile "$@" > /dev/null 2>&1', "sh", key_file(self.top), below, self.at)

    def unmount(self) -> None:
        run("umount", self.at)
        # Its daemon takes a moment to let go.
        run("sh", "-c", 'for n in $(seq 50); do "$@" && exit; sleep 0.1; done; false', "sh", *self.unmount_below())

    def unmount_below(self) -> list[str | Path]:
        return [self.binary, "unmount", self.top / "below"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--backing", type=Path, default=Path("/var/tmp"), help="needs 2 GiB")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    Xcodefs.binary = arguments.binary.resolve()
    noise = os.urandom(1 << 30)
    peers = [Encrypted, Xcodefs, Gocryptfs, WithChaCha]
    samples = Samples(WORKLOADS, [peer.name for peer in peers])
    for peer in in_turn(peers, arguments.rounds):
        with fresh(peer, arguments.backing) as fs:
            samples.add(peer.name, stream(fs, "a stream", noise))
    samples.print_medians()
    samples.print_ratios([peer.name for peer in peers[1:]])


if __name__ == "__main__":
    main()
