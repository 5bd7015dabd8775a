//! How often the kernel has been told of each inode. It can keep millions, so neighbours share an entry.

use std::collections::HashMap;

use super::Inode;

const GROUP: u64 = 8;

#[derive(Default)]
pub(super) struct Holds {
    /// The counts of [`GROUP`] neighbouring inodes, as far as each fits a byte.
    low: HashMap<u64, [u8; GROUP as usize]>,
    /// The rest of those that do not.
    excess: HashMap<Inode, u64>,
}

fn place(inode: Inode) -> (u64, usize) {
    (inode.0 / GROUP, (inode.0 % GROUP) as usize)
}

impl Holds {
    pub fn count(&self, inode: Inode) -> u64 {
        let (group, at) = place(inode);
        match self.low.get(&group).map_or(0, |counts| counts[at]) {
            u8::MAX => u64::from(u8::MAX) + self.excess.get(&inode).unwrap_or(&0),
            low => low.into(),
        }
    }

    pub fn inodes(&self) -> impl Iterator<Item = Inode> {
        let all = self.low.keys().flat_map(|group| (0..GROUP).map(move |at| Inode(group * GROUP + at)));
        all.filter(|&inode| self.count(inode) > 0)
    }

    pub fn set(&mut self, inode: Inode, count: u64) {
        let ((group, at), low) = (place(inode), u8::try_from(count).unwrap_or(u8::MAX));
        let counts = self.low.entry(group).or_default();
        counts[at] = low;
        if counts.iter().all(|&count| count == 0) {
            self.low.remove(&group);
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
        let (mut rng, mut holds, mut plain) = (fastrand::Rng::with_seed(1), Holds::default(), [0; 20]);
        for _ in 0..2000 {
            let (n, count) = (rng.usize(..plain.len()), [0, 1, 254, 255, 256, u64::MAX][rng.usize(..6)]);
            holds.set(Inode(n as u64), count);
            plain[n] = count;
            assert!((0..).zip(plain).all(|(n, count)| holds.count(Inode(n)) == count));
        }
        (0..20).for_each(|n| holds.set(Inode(n), 0));
        assert!(holds.low.is_empty() && holds.excess.is_empty());
    }
}
