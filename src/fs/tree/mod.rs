//! Names, directories and attributes.

mod acl;
mod attributes;
mod directory;
mod namespace;
mod rename;
mod template;
mod xattr;

pub(super) use attributes::AttributeEditor;
pub use attributes::Changes;
pub(super) use directory::list;
pub(super) use namespace::Namespace;
pub use rename::Rename;
pub use template::Template;
pub use xattr::XattrMode;
pub(super) use xattr::Xattrs;
