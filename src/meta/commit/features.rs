//! Sets a feature's bit in the members' labels. Only that makes an earlier release refuse the pool cleanly.

use crate::meta::error::MetaError;
use crate::meta::{Meta, members, reserve_file};
use crate::pool::{Feature, MemberHandle, Priority, wait_all};

impl Meta {
    /// Comes before any row that depends on `feature`. Afterwards every member in service has its bit durably, and the
    /// others get it before they join.
    pub fn enable(&self, feature: Feature) -> Result<(), MetaError> {
        let mut state = self.commit_state.lock();
        self.check_writable()?;
        if state.labelled_features & feature.bit() != 0 {
            return Ok(());
        }
        self.pool.add_feature(feature);
        let write = |handle: &MemberHandle| reserve_file::spending(handle, || handle.restore_labels()).map(drop);
        let handles = self.pool.readable_handles().into_iter().filter(|handle| members::takes_pages(handle));
        let results = wait_all(handles.map(|handle| handle.submit_write(Priority::Foreground, write)));
        members::online_after_page_write(results)?;
        state.labelled_features |= feature.bit();
        self.check_writable()
    }
}
