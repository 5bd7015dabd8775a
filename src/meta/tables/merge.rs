//! Merges the three layers of rows into one ordered scan.

use bytes::Bytes;

use super::key::Key;
use crate::meta::error::MetaError;

/// The rows of three layers in the order of their keys, up to the first key that does not start with `prefix`.
///
/// Each layer is sorted by key. Where several have a key, `active` hides `frozen`, and both hide `committed`. A value
/// of `None` is a deletion. An error is returned as soon as `committed` meets it, because the row that could not be
/// read may be the next in order.
pub fn merge_layers<'a>(
    active: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
    frozen: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>,
    committed: impl Iterator<Item = Result<(Key, Bytes), MetaError>>,
    prefix: &'a Key,
) -> impl Iterator<Item = Result<(Key, Bytes), MetaError>> {
    let mut active = active.peekable();
    let mut frozen = frozen.peekable();
    let mut committed = committed.peekable();
    std::iter::from_fn(move || {
        loop {
            let committed_key = match committed.peek() {
                Some(Ok((key, _))) => Some(key),
                Some(Err(_)) => return committed.next(),
                None => None,
            };
            let active_key = active.peek().map(|&(key, _)| key);
            let frozen_key = frozen.peek().map(|&(key, _)| key);
            let least = [active_key, frozen_key, committed_key].into_iter().flatten().min()?;
            if !least.starts_with(prefix) {
                return None;
            }

            // Every layer that has the key moves past it, whether or not it is hidden.
            let in_active = active.next_if(|&(key, _)| key == least);
            let in_frozen = frozen.next_if(|&(key, _)| key == least);
            let in_committed = if committed_key == Some(least) { committed.next() } else { None };
            match in_active.or(in_frozen) {
                Some((key, Some(value))) => return Some(Ok((key.clone(), value.clone()))),
                Some((_, None)) => continue,
                None => return in_committed,
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::*;
    use crate::meta::tables::Table;
    use crate::meta::tables::database::Changes;

    fn key(directory: u64, name: u64) -> Key {
        Table::Names.key().number(directory).number(name)
    }

    /// Few keys, so that the layers often share one. The values say which layer they are from.
    fn random_layer(rng: &mut Rng, value: &'static str) -> Changes {
        let mut layer = Changes::new();
        for _ in 0..rng.usize(..16) {
            let is_deletion = rng.u8(..3) == 0;
            layer.insert(key(rng.u64(..3), rng.u64(..6)), (!is_deletion).then_some(Bytes::from(value)));
        }
        layer
    }

    fn apply(rows: &mut BTreeMap<Key, Bytes>, changes: &Changes) {
        for (key, value) in changes.clone() {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
    }

    #[test]
    fn a_scan_matches_one_map_with_the_layers_applied_in_turn() {
        for seed in 0..2000 {
            let mut rng = Rng::with_seed(seed);
            let mut committed = BTreeMap::new();
            apply(&mut committed, &random_layer(&mut rng, "committed"));
            let frozen = random_layer(&mut rng, "frozen");
            let active = random_layer(&mut rng, "active");
            let mut model = committed.clone();
            apply(&mut model, &frozen);
            apply(&mut model, &active);

            let directory = rng.u64(..3);
            let prefix = if rng.bool() { Table::Names.key() } else { Table::Names.key().number(directory) };
            let from = if rng.bool() { prefix.clone() } else { key(directory, rng.u64(..6)) };
            let stored = committed.range(&from..).map(|(key, value)| Ok((key.clone(), value.clone())));
            let scanned: Vec<_> = merge_layers(active.range(&from..), frozen.range(&from..), stored, &prefix).collect();
            model.retain(|key, _| *key >= from && key.starts_with(&prefix));
            assert_eq!(scanned, model.into_iter().map(Ok).collect::<Vec<_>>(), "seed {seed}");
        }
    }

    #[test]
    fn a_read_error_comes_before_any_row_that_the_unread_one_might_precede() {
        let value = Bytes::from("a");
        let active = Changes::from([(key(0, 0), Some(value.clone())), (key(0, 5), Some(value.clone()))]);
        let committed = [Ok((key(0, 1), value.clone())), Err(MetaError::Unreadable)];
        let prefix = Table::Names.key();
        let scanned: Vec<_> =
            merge_layers(active.iter(), std::iter::empty(), committed.into_iter(), &prefix).take(3).collect();
        assert_eq!(scanned, [Ok((key(0, 0), value.clone())), Ok((key(0, 1), value)), Err(MetaError::Unreadable)]);
    }

    #[test]
    fn a_scan_reads_no_further_than_it_must() {
        let first = (key(0, 1), Bytes::from("a"));
        let committed = std::iter::once(Ok(first.clone())).chain(std::iter::from_fn(|| panic!("it read ahead")));
        let prefix = Table::Names.key();
        assert_eq!(merge_layers(std::iter::empty(), std::iter::empty(), committed, &prefix).next(), Some(Ok(first)));
    }
}
