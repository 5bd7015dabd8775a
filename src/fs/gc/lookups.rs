//! How often the kernel has been told of each inode. It can keep millions, so neighbours share an entry.

use std::collections::HashMap;

use crate::fs::rows::Inode;

const NEIGHBOURS: u64 = 8;

#[derive(Default)]
pub(super) struct LookupCounts {
    /// The counts of [`NEIGHBOURS`] neighbouring inodes, as far as each fits a byte.
    low: HashMap<u64, [u8; NEIGHBOURS as usize]>,
    /// The rest of those that do not.
    excess: HashMap<Inode, u64>,
}

fn place(inode: Inode) -> (u64, usize) {
    (inode.0 / NEIGHBOURS, (inode.0 % NEIGHBOURS) as usize)
}

impl LookupCounts {
    pub fn count(&self, inode: Inode) -> u64 {
        let (entry, at) = place(inode);
        match self.low.get(&entry).map_or(0, |counts| counts[at]) {
            u8::MAX => u64::from(u8::MAX) + self.excess.get(&inode).unwrap_or(&0),
            low => low.into(),
        }
    }

    pub fn inodes(&self) -> impl Iterator<Item = Inode> {
        let all = self.low.keys().flat_map(|entry| (0..NEIGHBOURS).map(move |at| Inode(entry * NEIGHBOURS + at)));
        all.filter(|&inode| self.count(inode) > 0)
    }

    pub fn set(&mut self, inode: Inode, count: u64) {
        let (entry, at) = place(inode);
        let low = u8::try_from(count).unwrap_or(u8::MAX);
        let counts = self.low.entry(entry).or_default();
        counts[at] = low;
        if counts.iter().all(|&count| count == 0) {
            self.low.remove(&entry);
        }
        match count - u64::from(low) {
            0 => self.excess.remove(&inode),
            excess => self.excess.insert(inode, excess),
        };
        if self.low.capacity() > 4096.max(4 * self.low.len()) {
            self.low.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_a_plain_array_does_and_ends_empty() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut counts = LookupCounts::default();
        let mut plain = [0; 20];
        for _ in 0..2000 {
            let n = rng.usize(..plain.len());
            let count = [0, 1, 254, 255, 256, u64::MAX][rng.usize(..6)];
            counts.set(Inode(n as u64), count);
            plain[n] = count;
            assert!((0..).zip(plain).all(|(n, count)| counts.count(Inode(n)) == count));
        }
        (0..20).for_each(|n| counts.set(Inode(n), 0));
        assert!(counts.low.is_empty() && counts.excess.is_empty());
    }
}
