"""Installation, mount(8), systemd, syslog, and other machines."""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest
from rig import BINARY, DEADLINE, MIB, ROOT, as_if_installed, noise, put, run, snapshot, wait_until, xcodefs


def test_the_package_has_the_program_its_manual_and_its_units(lab):
    run("make", "-C", ROOT, "deb", f"BINARY={BINARY}", f"DEB={lab.path / 'x.deb'}")
    run("dpkg-deb", "-x", lab.path / "x.deb", lab.path / "root")
    names = {path.name for path in (lab.path / "root").rglob("*")}
    assert names >= {
        "mount.xcodefs",
        "umount.fuse.xcodefs",
        "xcodefs@.service",
        "xcodefs.8.gz",
        "mount.xcodefs.8.gz",
        "xcodefs-scrub.8.gz",
        "_xcodefs",
        "xcodefs.fish",
    }
    run(ROOT / "scripts/demo.sh", lab.path / "root/usr/bin/xcodefs", cwd="/")


def test_mount_8_and_fstab(lab, installed):
    members = [lab.directory(f"my disk{n}/pool") for n in range(4)]
    xcodefs("create", *members)
    (lab.path / "link").symlink_to(members[0])
    options = "defaults,nofail,noatime,_netdev,x-systemd.after=a"
    (lab.path / "fstab").write_text(f"{lab.path}/my\\040disk*/pool {lab.directory('at')} xcodefs {options} 0 0\n")
    script = """
        cd "$1"
        trap 'umount -l at || true' EXIT
        mount -t xcodefs "link:my disk1/pool/:$1/my disk2/pool" at
        echo kept > at/file
        umount at
        mount -T fstab -a
        mount -T fstab -a
        findmnt -no FSTYPE at
        xcodefs status at > /dev/null
        umount at
        mount -t fuse.xcodefs -o ro,allow_other "$1/my disk*/pool" at
        cat at/file
        if touch at/refused; then exit 9; fi
        xcodefs unmount at
    """
    assert as_if_installed(installed, script, lab.path).stdout == "fuse.xcodefs\nkept\n"


def test_disks_that_appear_late_are_waited_for_or_join_without_a_rebuild(lab):
    pool = lab.pool([lab.directory(f"disk{n}/pool") for n in range(5)])
    expected = pool.fill()
    pool.unmount()
    pool.unplug(*range(5))
    mounting = lab.spawn(BINARY, "mount", "-o", f"wait={DEADLINE}", lab.path / "disk*/pool", pool.at)
    with pytest.raises(subprocess.TimeoutExpired):
        mounting.wait(1)
    pool.plug(0)
    assert mounting.wait() == 0 and pool.status()["read_only"]
    pool.plug(1, 2, 3, 4)
    pool.wait_for("healthy")
    put(pool / "tree/last", b"synced")
    pool.check(expected)
    assert pool.scrub()["repaired"] == 0


def test_the_service_is_valid_and_its_commands_work(lab, installed):
    members, at = [lab.directory() for _ in range(3)], lab.directory("pool")
    xcodefs("create", *members)
    (lab.path / "tank.conf").write_text(f'MEMBERS="{":".join(map(str, members))}"\nMOUNTPOINT={at} \n')
    script = """
        unit="$0/usr/lib/systemd/system/xcodefs@.service"
        MANPATH="$0/usr/share/man" systemd-analyze verify "$unit"
        . "$1/tank.conf"
        eval "$(sed -n 's/^ExecStart=//p' "$unit" | sed 's/${OPTIONS}/rw/')"
        echo kept > "$MOUNTPOINT/file"
        eval "$(sed -n 's/^ExecStop=-//p' "$unit")"
    """
    as_if_installed(installed, script, lab.path)
    xcodefs("extract", "--to", lab.path / "out", *members)
    assert (lab.path / "out/file").read_text() == "kept\n"


DISKS = (
    "LABEL=a /mnt/disk\\0401 ext4 nofail 0 0\nLABEL=b /mnt/disk2 ext4 defaults 0 0\nLABEL=c /home ext4 defaults 0 0\n"
)
NFS = "server:/a /mnt/remote nfs defaults 0 0\n"
BINDS = "".join(f"/pool/a {at} none bind,x-systemd.requires=xcodefs@tank.service 0 0\n" for at in ("/srv/a", "/mnt/a"))
ON_THE_POOL = "LABEL=d /srv/a/d ext4 defaults 0 0\n/pool/image /image ext4 loop 0 0\n"
BY_NAME = "pool=other /my\\040pool xcodefs defaults 0 0\nLABEL=e /my\\040pool/e ext4 defaults 0 0\n"
BOTH_DISKS = ["After=mnt-disk\\x201.mount", "After=mnt-disk2.mount"]


@pytest.mark.parametrize(
    ("members", "binds", "expected"),
    [
        ('"/mnt/disk*/pool"', BINDS, [*BOTH_DISKS, "Before=nfs-server.service"]),
        ("/mnt/*/pool", BINDS, [*BOTH_DISKS, "Before=nfs-server.service"]),
        ("/mnt/*/pool", BINDS.replace("bind,", "bind,_netdev,"), [*BOTH_DISKS, "After=mnt-remote.mount"]),
        ("/mnt/disk2:\\\nLINK/pool", BINDS, ["After=mnt-disk2.mount", "After=home.mount", "Before=nfs-server.service"]),
        ("/mnt/disk2/pool,/net/pool", "", ["After=mnt-disk2.mount", "After=net.mount"]),
        ("pool=tank", BINDS + ON_THE_POOL + BY_NAME, [*BOTH_DISKS, "After=home.mount", "Before=nfs-server.service"]),
    ],
    ids=["local", "a pattern that covers NFS", "a member on NFS", "a symlink on a second line", "a unit", "a name"],
)
def test_the_service_follows_only_the_members_mounts_and_makes_no_cycle(lab, installed, members, binds, expected):
    units = lab.directory()
    (lab.path / "link").symlink_to("/home/somebody")
    (lab.path / "tank.conf").write_text(
        f"MEMBERS={members.replace('LINK', str(lab.path / 'link'))}\nMOUNTPOINT=/pool\n"
    )
    (lab.path / "fstab").write_text(DISKS + NFS + binds)
    (lab.path / "net.mount").write_text("[Mount]\nWhat=server:/b\nWhere=/net\nType=nfs\n")
    # As the NFS server's own generator orders it.
    nfs_server = "[Unit]\nDefaultDependencies=no\nAfter=local-fs.target\nBefore=mnt-remote.mount\n"
    (units / "nfs-server.service").write_text(f"{nfs_server}[Service]\nExecStart=/bin/true\n")
    wanted = "local-fs.target remote-fs.target nfs-server.service xcodefs@tank.service"
    (units / "boot.target").write_text(f"[Unit]\nWants=multi-user.target {wanted}\n")
    script = """
        export XCODEFS_CONFIG="$1" XCODEFS_UNITS="$1" LIBMOUNT_FSTAB="$1/fstab" SYSTEMD_FSTAB="$1/fstab"
        "$0/usr/lib/systemd/system-generators/xcodefs-generator" "$2"
        /lib/systemd/system-generators/systemd-fstab-generator "$2" "$2" "$2"
        SYSTEMD_UNIT_PATH="$2:$0/usr/lib/systemd/system:" systemd-analyze verify --man=no "$2/boot.target"
    """
    complaints = as_if_installed(installed, script, lab.path, units).stderr
    assert "cycle" not in complaints, complaints
    assert (units / "home.mount").exists()
    assert (units / "xcodefs@tank.service.d/disks.conf").read_text().split() == ["[Unit]", *expected]
    by_name = {path.parent.name: path.read_text().split() for path in units.glob("*/xcodefs-disks.conf")}
    assert by_name == ({"my\\x20pool.mount.d": ["[Unit]", *expected[:-1]]} if BY_NAME in binds else {})


def test_a_daemon_in_the_background_logs_to_syslog(lab):
    members, at, dev = [lab.directory() for _ in range(3)], lab.directory(), lab.directory(size_mib=1)
    xcodefs("create", *members)
    os.mknod(dev / "fuse", 0o20600, os.makedev(10, 229))
    os.mknod(dev / "null", 0o20666, os.makedev(1, 3))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(dev / "log"))
        syslog.settimeout(DEADLINE)
        script = f'mount --bind {dev} /dev; "$0" mount "$@" {at}; "$0" unmount {at}'
        run("unshare", "-m", "sh", "-ec", script, BINARY, *members)
        assert b"mounted pool" in syslog.recv(1000)


@contextlib.contextmanager
def samba(lab, pool, more_lines=""):
    """Shares the pool. Gives the command of a client, to which its own commands are added."""
    state = lab.directory()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    names = ("private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir")
    directories = "".join(f"{name} = {state}\n" for name in names)
    (state / "smb.conf").write_text(
        f"[global]\n{directories}log file = {state}/log\ninterfaces = 127.0.0.1\nbind interfaces only = yes\n"
        f"smb ports = {port}\nmap to guest = bad user\nload printers = no\n"
        f"[pool]\npath = {pool.at}\nread only = no\nguest ok = yes\nforce user = root\n{more_lines}"
    )
    server = lab.spawn(
        "smbd", "-F", "--no-process-group", "-s", state / "smb.conf", stdin=subprocess.DEVNULL, start_new_session=True
    )
    client = ["smbclient", "//127.0.0.1/pool", "-N", "-t", str(DEADLINE), f"-p{port}", "-s", state / "smb.conf", "-c"]
    try:
        wait_until(lambda: run(*client, "ls", code=None).returncode == 0)
        yield client
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def test_samba_serves_the_pool_while_a_member_is_pulled(lab, pool):
    back = lab.directory()
    with samba(lab, pool) as client:
        source = shutil.copytree(ROOT / "src", lab.path / "source")
        (source / "large").write_bytes(noise(60 * MIB))
        gate = lab.gate([source])
        gate.close(lambda: (pool / "large").exists() and (pool / "large").stat().st_size > 10 * MIB)
        copying = lab.spawn(*client, "recurse; prompt; mput *", cwd=source, stderr=subprocess.DEVNULL)
        wait_until(gate.is_holding)
        pool.unplug(1)
        gate.open()
        assert copying.wait() == 0
        run(*client, "recurse; prompt; mget *", cwd=back)
        assert snapshot(back) == snapshot(source)


def test_samba_shows_scheduled_snapshots_as_previous_versions(lab, pool):
    """With the lines that the manual gives."""
    lines = re.search(r"```ini\n(.*?)```", (ROOT / "docs/snapshots.md").read_text(), re.DOTALL)[1]
    (pool / "folder").mkdir()
    put(pool / "folder/letter", b"as it was")
    pool.command("set", "snapshots=yearly:2")
    (name,) = wait_until(lambda: (pool / ".snapshots").exists() and os.listdir(pool / ".snapshots"))
    put(pool / "folder/letter", b"ruined")
    with samba(lab, pool, lines.replace("/pool", str(pool.at))) as client:
        version = name.replace("auto-", "@GMT-")
        assert version in run(*client, "allinfo folder/letter").stdout
        run(*client, f"get {version}/folder/letter old", cwd=lab.path)
    assert (lab.path / "old").read_bytes() == b"as it was"


def test_two_members_on_sshfs_lose_their_connection(lab):
    def connect(backing, view):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            options = f"directport={listener.getsockname()[1]}"
            lab.spawn("sshfs", "-f", "-o", options, f"127.0.0.1:{backing}", view)
            with listener.accept()[0] as connection:
                server = lab.spawn("/usr/lib/openssh/sftp-server", stdin=connection, stdout=connection)
        wait_until(lambda: os.path.ismount(view))
        return server

    remote = [(lab.directory(), lab.directory()) for _ in range(2)]
    servers = [connect(*pair) for pair in remote]
    pool = lab.pool([view for _, view in remote] + [lab.directory() for _ in range(3)])
    expected = pool.fill()
    pool.check_without([2, 3], expected)
    for server in servers:
        server.kill()
    expected = pool.fill("cut off")
    pool.check(expected)
    wait_until(lambda: pool.states()[:2] == ["missing", "missing"])
    for backing, view in remote:
        run("umount", "-l", view, code=None)
        connect(backing, view)
    pool.wait_for("healthy")
    pool.check_without([3, 4], expected)
