//! The layers below this one, for putting the parts together. Each part keeps only those that it uses.

use std::sync::Arc;

use crate::meta::Meta;
use crate::pool::Pool;
use crate::store::Store;

pub struct Layers {
    pub pool: Arc<Pool>,
    pub meta: Arc<Meta>,
    pub store: Arc<Store>,
}
