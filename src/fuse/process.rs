//! The program behind a request, from /proc.
//!
//! The kernel checks permissions, and leaves only a few questions about the caller to us. A request cannot answer them:
//! it has neither capabilities nor other groups, and no ids at all where the mount can be id-mapped.

use crate::fs::{Attributes, Kind};

const CAP_FSETID: u32 = 4;
const CAP_LINUX_IMMUTABLE: u32 = 9;
const CAP_SYS_ADMIN: u32 = 21;

pub(super) struct Process {
    groups: Vec<u32>,
    capabilities: u64,
    /// Otherwise its capabilities count only in a container.
    has_our_ids: bool,
}

impl Process {
    /// `None` if it cannot be seen, or is a thread of the kernel, such as an NFS server's, which acts for somebody
    /// else.
    fn find(pid: u32) -> Option<Process> {
        let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name: &str| Some(status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace());
        field("VmSize:")?;
        let ids = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
        Some(Process {
            groups: field("Gid:")?.last().into_iter().chain(field("Groups:")?).flat_map(str::parse).collect(),
            capabilities: u64::from_str_radix(field("CapEff:")?.next()?, 16).ok()?,
            has_our_ids: ids(&pid.to_string()) == ids("self"),
        })
    }

    fn can(&self, capability: u32) -> bool {
        self.has_our_ids && self.capabilities >> capability & 1 == 1
    }
}

/// The process, which can outlive the thread.
pub(super) fn of_thread(thread: u32) -> u32 {
    let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let process =
        String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("Tgid:")?.trim().parse().ok());
    process.unwrap_or(thread)
}

/// Whether a file keeps its set-id bits when this caller changes its contents.
pub(super) fn keeps_set_id(pid: u32) -> bool {
    Process::find(pid).is_some_and(|process| process.can(CAP_FSETID))
}

/// Whether the caller is in the file's group, or as good as. In doubt only a directory's bit is kept: it confers
/// nothing.
pub(super) fn keeps_set_gid(pid: u32, file: &Attributes) -> bool {
    match Process::find(pid) {
        Some(process) if process.can(CAP_FSETID) || process.groups.contains(&file.gid) => true,
        Some(process) if process.has_our_ids => false,
        _ => file.kind == Kind::Directory,
    }
}

/// In doubt it does, since a backup would otherwise leave them out. The kernel guards their values.
pub(super) fn sees_trusted_xattrs(pid: u32) -> bool {
    Process::find(pid).is_none_or(|process| process.can(CAP_SYS_ADMIN))
}

/// In doubt it may, since the kernel has checked that too.
pub(super) fn may_change_flags(pid: u32) -> bool {
    Process::find(pid).is_none_or(|process| process.capabilities >> CAP_LINUX_IMMUTABLE & 1 == 1)
}
