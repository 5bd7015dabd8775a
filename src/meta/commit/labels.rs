//! Changes the members' labels: for the pool's name, for its keys, and for a feature's bit. Only that bit makes an
//! earlier release refuse the pool cleanly.

use std::sync::atomic::Ordering;

use crate::codec::KeyRing;
use crate::meta::error::MetaError;
use crate::meta::{Meta, Rows, Single, members, reserve_file};
use crate::pool::{Feature, MemberHandle, Pool, PoolName, Priority, wait_all};

pub(super) fn record_features(rows: &mut Rows, pool: &Pool) -> Result<(), MetaError> {
    if pool.cipher().is_some() {
        rows.put(Single::Features.key(), &Feature::bits(pool.features()));
    }
    Ok(())
}

/// Gives an encrypted pool the features that somebody has taken out of its labels.
pub(super) fn take_features_from(rows: &Rows, pool: &Pool) -> Result<(), MetaError> {
    let Some(bits) = pool.cipher().and_then(|_| rows.get::<u64>(&Single::Features.key()).ok()?) else { return Ok(()) };
    if bits & !Feature::bits(Feature::ALL) != 0 {
        return Err(MetaError::Newer("a feature"));
    }
    Feature::ALL.into_iter().filter(|feature| bits & feature.bit() != 0).for_each(|feature| pool.add_feature(feature));
    Ok(())
}

impl Meta {
    /// Comes before any row that depends on `feature`. Afterwards every member in service has its bit durably, and the
    /// others get it before they join.
    pub fn enable(&self, feature: Feature) -> Result<(), MetaError> {
        if self.labelled_features.load(Ordering::Acquire) & feature.bit() != 0 {
            return Ok(());
        }
        let _state = self.commit_state.lock();
        self.check_committable()?;
        if !self.pool.has_feature(feature) {
            ::log::info!("the pool now uses the feature {}, so earlier releases will refuse it", feature.name());
        }
        self.pool.add_feature(feature);
        self.restore_all_labels()?;
        self.change(|rows| record_features(rows, &self.pool))?;
        self.labelled_features.fetch_or(feature.bit(), Ordering::AcqRel);
        Ok(())
    }

    /// Comes after the commit with the row [`Single::Name`](crate::meta::Single::Name). The members that are away get
    /// the name when they join.
    pub fn publish_name(&self, name: PoolName) -> Result<(), MetaError> {
        let _state = self.commit_state.lock();
        self.check_committable()?;
        self.pool.set_name(name);
        self.restore_all_labels()
    }

    /// Likewise, after the commit with the row [`Single::Keys`](crate::meta::Single::Keys). Fails unless as many members
    /// then have the ring as it takes to write.
    pub fn publish_keys(&self, ring: KeyRing) -> Result<(), MetaError> {
        let _state = self.commit_state.lock();
        self.pool.offer_key_ring(ring);
        self.check_committable()?;
        self.restore_all_labels()?;
        self.check_writable()
    }

    fn restore_all_labels(&self) -> Result<(), MetaError> {
        let write = |handle: &MemberHandle| reserve_file::spending(handle, || handle.restore_labels()).map(drop);
        let handles = self.pool.readable_handles().into_iter().filter(|handle| members::takes_pages(handle));
        let results = wait_all(handles.map(|handle| handle.submit_write(Priority::Foreground, write)));
        members::online_after_page_write(results).map(drop)
    }

    /// [`Meta::enable`], for whatever it takes to read the code `name`.
    pub fn enable_code(&self, name: &str) -> Result<(), MetaError> {
        Feature::of_code(name).map_or(Ok(()), |feature| self.enable(feature))
    }
}
