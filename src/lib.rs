pub mod code;
pub mod disk;
pub mod meta;
pub mod pool;
pub mod text;
pub mod tuning;
pub mod store;
pub mod fs;
