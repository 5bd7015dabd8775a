//! Names, directories and attributes.

mod acl;
mod attributes;
mod browse;
mod directory;
mod namespace;
mod paths;
mod rename;
mod template;
mod xattr;

pub(super) use attributes::AttributeEditor;
pub use attributes::Changes;
pub(super) use browse::Browser;
pub use browse::DEFAULT_SNAPSHOT_DIRECTORY;
pub(super) use directory::Parent;
pub(super) use namespace::Namespace;
pub(super) use paths::{Link, Paths};
pub use rename::Rename;
pub use template::Template;
pub use xattr::XattrMode;
pub(super) use xattr::{Xattrs, check_xattr_name, check_xattr_value};
