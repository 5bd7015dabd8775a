//! Moves a directory entry, as one change of rows.

use super::directory::{Parent, check_removable};
use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Body, Caller, Inode, Kind, MAX_DEPTH, Named, Node, Time, find_name};
use crate::meta::Rows;

/// The flags of a `rename`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rename {
    pub no_replace: bool,
    pub exchange: bool,
    /// Leaves a whiteout with this owner in the old name's place, for overlayfs.
    pub whiteout: Option<Caller>,
}

/// A directory, and a name in it.
pub(super) type Location<'a> = (Inode, &'a [u8]);

/// What a rename leaves for its caller to do.
pub(super) struct Renamed {
    /// The inode that had the new name. It has one link fewer now, which its row does not say yet.
    pub replaced: Option<(Inode, Node)>,
    /// Where the old name stood in its directory's listing.
    pub old_position: u64,
}

/// `None` if both names lead to one inode, which leaves everything as it is.
pub(super) fn rename(
    rows: &mut Rows,
    from: Location<'_>,
    to: Location<'_>,
    how: Rename,
    now: Time,
) -> Result<Option<Renamed>> {
    let source = find_name(rows, from.0, from.1)?.ok_or(FsError::NotFound)?;
    let target = find_name(rows, to.0, to.1)?;
    match target {
        Some(_) if how.no_replace => return Err(FsError::Exists),
        Some(target) if target.inode == source.inode => return Ok(None),
        Some(target) if !how.exchange => {
            let replaced = Node::load(rows, target.inode)?;
            check_removable(&replaced, Node::load(rows, source.inode)?.kind() == Kind::Directory)?;
        }
        None if how.exchange => return Err(FsError::NotFound),
        _ => {}
    }
    let moved = take(rows, from, source, now)?;
    let mut replaced = match target {
        Some(target) => Some((target.inode, take(rows, to, target, now)?)),
        None => None,
    };
    // A name that never ceased to exist stays where it was in listings, and so does a renamed one.
    let keeps_position = from.0 == to.0 && how.whiteout.is_none();
    let position = target.map(|target| target.position).or(keeps_position.then_some(source.position));
    place(rows, to, source.inode, moved, position, now)?;
    if how.exchange
        && let Some((inode, node)) = replaced.take()
    {
        place(rows, from, inode, node, Some(source.position), now)?;
    }
    Ok(Some(Renamed { replaced, old_position: source.position }))
}

/// Takes an entry out of its directory, and returns its inode's row.
fn take(rows: &mut Rows, (parent, name): Location<'_>, named: Named, now: Time) -> Result<Node> {
    let mut parent = Parent::load(rows, parent)?;
    let node = Node::load(rows, named.inode)?;
    parent.remove(rows, name, named, &node)?;
    parent.store(rows, now)?;
    Ok(node)
}

/// Enters an inode under a name that is not in use, at `position` in the listing or else at its end.
pub(super) fn place(
    rows: &mut Rows,
    (parent, name): Location<'_>,
    inode: Inode,
    mut node: Node,
    position: Option<u64>,
    now: Time,
) -> Result<()> {
    if let Body::Directory(directory) = &mut node.body {
        check_not_inside(rows, parent, inode)?;
        directory.parent = parent;
    }
    node.times.changed = now;
    node.store(rows, inode)?;
    let mut parent = Parent::load(rows, parent)?;
    parent.insert(rows, name, inode, node.kind(), position)?;
    parent.store(rows, now)?;
    Ok(())
}

fn check_not_inside(rows: &Rows, mut directory: Inode, ancestor: Inode) -> Result<()> {
    for _ in 0..MAX_DEPTH {
        if directory == ancestor {
            break;
        }
        if directory == Inode::ROOT {
            return Ok(());
        }
        directory = Node::load(rows, directory)?.directory()?.parent;
    }
    Err(FsError::Invalid)
}
