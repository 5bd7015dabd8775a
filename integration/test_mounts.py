"""It behaves as other mounts do: under mount(8), with bind mounts, and from other namespaces."""

import ctypes
import mmap
import os
import shutil
import signal
import struct
import subprocess
from pathlib import Path

import pytest
from mapping import store_and_stay_mapped
from operations import opened
from reference import remount
from rig import (
    BINARY,
    DEADLINE,
    MIB,
    as_if_installed,
    as_user,
    available,
    linger,
    noise,
    put,
    run,
    snapshot,
    wait_until,
    xcodefs,
)

LIBC = ctypes.CDLL(None, use_errno=True)


def shown(path, column):
    return run("findmnt", "--noheadings", "--output", column, path).stdout.strip()


def start_in_namespace(lab, options, script="true"):
    """A process that stays there until it is killed."""
    words = ["unshare", *options.split(), "sh", "-ec", f"{script}; echo; exec cat"]
    process = lab.spawn(*words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def stop(process):
    process.kill()
    process.wait()


def test_unmount_refuses_at_the_start_and_names_what_holds_the_pool(lab, pool):
    volume = lab.directory()
    (pool / "media").mkdir()

    def check_refused(*names):
        message = pool.command("unmount", code=1).stderr
        assert all(str(name) in message for name in names) and os.path.ismount(pool.at), message

    run("mount", "--bind", pool / "media", volume)
    check_refused(volume)
    run("umount", pool.at)
    assert f"mounted at {volume}" in xcodefs("mount", *pool.members, pool.at, code=1).stderr
    run("umount", volume)
    pool.mount()
    container = start_in_namespace(lab, "-m", f"mount --bind {pool / 'media'} {volume}; umount {pool.at}")
    check_refused(volume, f"process {container.pid} (cat)")
    stop(container)
    run("mount", "-t", "tmpfs", "tmpfs", pool / "media")
    check_refused(pool / "media")
    run("umount", pool / "media")
    pool.unmount()


def test_a_namespace_that_follows_the_unmount_is_no_obstacle(lab):
    top = lab.directory(size_mib=1)
    run("mount", "--make-shared", top)
    pool = lab.pool(3, mountpoint=lab.directory(top / "pool"))
    start_in_namespace(lab, "-m --propagation slave")
    pool.unmount()
    assert pool.daemon.wait(DEADLINE) == 0


def test_unmount_does_not_wait_for_ever_for_a_holder_that_it_cannot_see(lab, pool):
    volume = lab.directory()
    run("mount", "--bind", pool.at, volume)
    with open(volume / "file", "wb", buffering=0) as file:
        run("umount", "--lazy", volume)
        file.write(b"kept")
        assert "still uses the pool" in pool.command("unmount", code=1).stderr
    assert pool.daemon.wait(DEADLINE) == 0
    pool.mount()
    assert (pool / "file").read_bytes() == b"kept"


@pytest.mark.parametrize("is_bound", [False, True], ids=["alone", "bound"])
def test_the_helper_makes_umount_wait_for_the_last_commit(lab, installed, is_bound):
    members, at = [lab.directory(f"d{n}") for n in range(3)], lab.directory("my pool")
    xcodefs("create", *members)
    (lab.path / "data").write_bytes(noise(9 * MIB))
    script = f"""
        cd "$1"
        xcodefs mount -f d? "my pool" & daemon=$!
        trap 'kill -9 $daemon || true' EXIT
        until xcodefs status "my pool" > /dev/null; do kill -0 $daemon; done
        {'mkdir volume; mount --bind "my pool" volume' if is_bound else ""}
        cp data "my pool"
        if (cd "my pool"; umount "$PWD"); then exit 9; else [ $? = 32 ]; fi
        echo last >> "my pool/data"
        umount "my pool"
        {"" if is_bound else "flock --nonblock d0 true"}
    """
    as_if_installed(installed, script, lab.path)
    xcodefs("mount", *members, at)
    assert (at / "data").read_bytes() == noise(9 * MIB) + b"last\n"


def test_a_lazy_umount_collects_what_is_only_in_a_mapping(lab, pool):
    put(pool / "file", bytes(MIB))
    put(lab.path / "source", noise(MIB))
    with store_and_stay_mapped(pool / "file", lab.path / "source"):
        run("umount.xcodefs", pool.at, "-l", executable=BINARY)
        pool.kill()
    pool.mount()
    assert (pool / "file").read_bytes() == noise(MIB)


def test_a_stopped_daemon_is_named_and_does_not_keep_a_lazy_umount_waiting(lab, installed):
    xcodefs("create", *(lab.directory(f"d{n}") for n in range(3)))
    script = """
        cd "$1"; mkdir at
        xcodefs mount -f d? at & daemon=$!
        trap 'kill -9 $daemon' EXIT
        until xcodefs status at > /dev/null; do kill -0 $daemon; done
        kill -STOP $daemon
        if xcodefs status at; then exit 9; fi
        umount --lazy --no-canonicalize "$1/at"
    """
    said = as_if_installed(installed, script, lab.path).stderr
    assert all(words in said for words in ("waiting for the daemon", "does not answer", "may not be durable")), said


def test_syncfs_changes_the_type_frees_its_device_and_is_for_root(lab, pool):
    assert shown(pool.at, "FSTYPE") == "fuse.xcodefs"
    pool.remount("syncfs")
    assert shown(pool.at, "FSTYPE") == "fuseblk.xcodefs"
    backing = Path("/sys/block", Path(shown(pool.at, "SOURCE")).name, "diskseq")
    use = backing.read_text()
    (pool / "file").write_text("kept")
    pool.daemon.terminate()
    assert pool.daemon.wait(DEADLINE) == 0
    wait_until(lambda: backing.read_text() != use)
    program = shutil.copy(BINARY, lab.path)
    assert "only root" in as_user(1234, program, "mount", "-o", "syncfs", *pool.members, pool.at, code=1).stderr
    script = 'mount --bind /dev/null /dev/loop-control; "$@"; cat "$0/file"; umount "$0"'
    done = run("unshare", "-m", "sh", "-ec", script, pool.at, BINARY, "mount", "-o", "syncfs", *pool.members, pool.at)
    assert done.stdout == "kept" and "neither `sync` nor `umount` will wait" in done.stderr


@pytest.mark.parametrize("has_own_run", [False, True], ids=["network", "container"])
def test_commands_reach_a_daemon_in_another_network_namespace(lab, has_own_run):
    top = lab.directory(size_mib=1)
    run("mount", "--make-shared", top)
    pool = lab.pool(3, mountpoint=lab.directory(top / "pool"))
    pool.unmount()
    own_run = ["-m", "--propagation", "unchanged", "sh", "-c", 'mount -t tmpfs tmpfs /run && exec "$@"', "-"]
    pool.mount("allow_other", through=["unshare", "-n", *(own_run if has_own_run else [])])
    program = shutil.copy(BINARY, lab.path)
    assert pool.scrub()["state"] == "healthy" and "healthy" in xcodefs("status", *pool.members).stdout
    assert "only that user and root" in as_user(1234, program, "scrub", pool.at, code=1).stderr
    assert "already mounted" in xcodefs("mount", *pool.members, lab.directory(), code=1).stderr
    pool.unmount()
    pool.mount()
    run("unshare", "--net", "--pid", "--fork", BINARY, "status", pool.at)
    run("unshare", "--net", BINARY, "unmount", pool.at)


def test_a_remount_stops_all_writing_and_starts_it_again(pool):
    def remount_as(options, code=0):
        return xcodefs("mount", "-o", f"remount,{options}", pool.at, code=code).stderr

    expected = pool.fill(large_mib=2)
    pool.remount("ro,noexec")
    assert "cache" in remount_as("rw,cache=1G", code=2) and pool.status()["read_only"]
    for n in range(2):
        remount_as("rw")
        assert not pool.status()["read_only"] and "noexec" in shown(pool.at, "OPTIONS")
        with open(pool / "tree/last", "wb") as file:
            assert "open for writing" in remount_as("ro", code=1)
            file.write(b"synced")
        pool.lose(n)
        remount_as("ro")
        before = [snapshot(member) for member in pool.members if member.exists()]
        with pytest.raises(OSError, match="Read-only"):
            (pool / "refused").touch()
        away = snapshot(f"{pool.members[n]}.away")
        pool.plug(n)
        pool.wait_for_member(n, "online")
        pool.scrub(code=None)
        pool.check(expected)
        linger(1)
        before.insert(n, away)
        assert pool.status()["read_only"] and [snapshot(member) for member in pool.members] == before
        remount_as("rw")
        pool.wait_for("healthy")
    remount_as("sync")
    (pool / "tree/last").chmod(0o600)
    pool.kill()
    pool.mount()
    assert (pool / "tree/last").stat().st_mode & 0o777 == 0o600
    pool.check(expected)


def test_a_remount_that_cannot_commit_is_refused_and_loses_nothing(pool):
    put(pool / "file", b"lost")
    with opened(pool / "file", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        pool.lose(0, 1, 2)
        mapping[:] = b"kept"
    assert "cannot be written now" in xcodefs("mount", "-o", "remount,ro", pool.at, code=1).stderr
    assert "rw" in shown(pool.at, "OPTIONS").split(",")
    pool.plug(0, 1, 2)
    pool.wait_for("healthy")
    pool.remount()
    assert (pool / "file").read_bytes() == b"kept"


def test_mount_8_gives_each_flag_only_when_it_is_asked_for(lab, installed):
    members = [lab.directory(f"d{n}") for n in range(3)]
    xcodefs("create", *members)
    source = ":".join(map(str, members))
    (lab.path / "fstab").write_text(f"{source} {lab.directory('at')} xcodefs suid,dev,nosymfollow,silent,syncfs 0 0\n")
    (lab.path / "plain").write_text(f"{source} {lab.path / 'at'} xcodefs defaults,allow_root 0 0\n")
    script = """
        cd "$1"
        trap 'umount -l at || true' EXIT
        show() { findmnt -no VFS-OPTIONS at; }
        mount -T plain -a; mount -T plain -a; show; df -l at > /dev/null
        if mount -t xcodefs -o ro "$2" at; then exit 9; fi
        mount -o remount,ro at; show
        mount -o remount,rw,suid at; show
        mount -o remount,noexec at; show; touch at/file; umount at
        mount -T fstab at; show
        mount -T fstab -o remount,ro at; show; mount -T fstab -a; umount at
        mount -T fstab -o nodev at; show; umount at
        mount -T fstab -t xcodefs -odev "$2" at; show
        source=$(findmnt -no SOURCE at); umount at
        xcodefs mount "$source" at; xcodefs status at > /dev/null; umount at
        mount -t xcodefs -o users "$2" at; umount "$2"
    """
    assert as_if_installed(installed, script, lab.path, source).stdout.split() == [
        "rw,nosuid,nodev,noatime",
        "ro,nosuid,nodev,noatime",
        "rw,nodev,noatime",
        "rw,nodev,noexec,noatime",
        "rw,noatime,nosymfollow",
        "ro,noatime,nosymfollow",
        "rw,nodev,noatime,nosymfollow",
        "rw,nosuid,noatime",
    ]


def test_mount_8_mounts_and_unmounts_in_another_namespace(lab, installed):
    xcodefs("create", *(lab.directory(f"d{n}") for n in range(3)))
    script = """
        mkdir "$1/at"; mkfifo "$1/ready"
        unshare -m sh -c 'echo > "$0"; exec sleep 1000' "$1/ready" & other=$!
        trap 'kill $other' EXIT
        read -r _ < "$1/ready"
        mount -N $other -t xcodefs "$1/d*" "$1/at"
        findmnt -N $other -no FSTYPE "$1/at"
        if findmnt "$1/at"; then exit 9; fi
        umount -N $other "$1/at"
        flock --nonblock "$1/d0" true
    """
    assert as_if_installed(installed, script, lab.path).stdout == "fuse.xcodefs\n"


def test_df_takes_the_pool_for_local_whatever_its_members_are_called(lab):
    pool = lab.pool([lab.directory(f"pci-0:{n}") for n in range(3)])
    assert str(pool.at) in run("df", "--local", pool.at).stdout
    source = shown(pool.at, "SOURCE")
    pool.unmount()
    pool.mount(members=[source])
    pool.status(code=0)


def test_a_label_is_left_to_the_kernel(pool):
    pool.unmount()
    label = 'context="system_u:object_r:samba_share_t:s0:c1,c2"'
    done = xcodefs("mount", "-o", label, *pool.members, pool.at, code=None)
    assert label in (done.stderr.partition("the kernel refuses")[2] if done.returncode else shown(pool.at, "OPTIONS"))


def test_an_idmapped_mount_shifts_owners_both_ways(lab, subject):
    open_tree, move_mount, mount_setattr = 428, 429, 442
    remount(subject, "allow_other")
    put(subject.at / "old", b"")
    holder, shifted = start_in_namespace(lab, "-U"), lab.directory()
    for name in ("uid_map", "gid_map"):
        Path(f"/proc/{holder.pid}/{name}").write_text("0 100000 65536")
    with opened(f"/proc/{holder.pid}/ns/user", os.O_RDONLY) as namespace:
        tree = LIBC.syscall(open_tree, -100, bytes(subject.at), 1)
        attributes = struct.pack("4Q", 0x100000, 0, 0, namespace)
        results = [
            LIBC.syscall(mount_setattr, tree, b"", 0x1000, attributes, ctypes.c_size_t(len(attributes))),
            LIBC.syscall(move_mount, tree, b"", -100, bytes(shifted), 4),
        ]
        os.close(tree)
    assert results == [0, 0], f"it needs Linux 6.12: {os.strerror(ctypes.get_errno())}"
    subject.at.chmod(0o777)
    as_user(100007, "sh", "-ec", "echo > file; mkdir directory; ln -s file link; mkfifo fifo", cwd=shifted)
    as_user(100007, "sh", "-c", "echo > old", cwd=shifted, code=2)
    owners = {
        (path.lstat().st_uid, path.lstat().st_gid)
        for path in map(subject.at.joinpath, ["file", "directory", "link", "fifo"])
    }
    assert owners == {(7, 7)} and (shifted / "old").stat().st_uid == 100000
    run("umount", shifted)


def test_a_hangup_unmounts_unless_nohup_said_not_to(pool):
    pool.unmount()
    pool.mount(through=["nohup"])
    pool.daemon.send_signal(signal.SIGHUP)
    linger(1, unless=lambda: pool.daemon.poll() is not None)
    pool.unmount()
    pool.mount(through=["env", "--default-signal=HUP"])
    pool.daemon.send_signal(signal.SIGHUP)
    assert pool.daemon.wait(DEADLINE) == 0 and not os.path.ismount(pool.at)


def test_subvolumes_of_one_btrfs_share_its_space_and_get_a_warning(lab):
    top = lab.members("btrfs", [300])[0]
    members = [top / str(n) for n in range(4)]
    run("sh", "-ec", 'for path; do btrfs subvolume create "$path"; done', "-", *members)
    assert "share one device" in xcodefs("create", *members[:3]).stderr
    at = lab.directory()
    xcodefs("mount", *members[:3], at)
    assert available(at) < 300 * MIB / 3
    assert "share one device" in xcodefs("add", at, members[3]).stderr
