//! `send` and `receive` between two simulated pools, with streams that are whole, cut, corrupt and hostile.

use fastrand::Rng;
use xcodefs::internals::fs::{Kind, SendOptions, SnapshotError, Token};

use crate::model::{Tree, tree_of};
use crate::rig::{DRIVE_BYTES, Rig, small_tuning};
use crate::specimen::receive_edited;
use crate::workload::Operation;

impl Rig {
    fn send_with(&self, name: &str, from: Option<&str>, resume: Token) -> Vec<u8> {
        let mut stream = Vec::new();
        let options = SendOptions { from: from.map(str::as_bytes), resume };
        self.fs().snapshots().send(name.as_bytes(), options, &mut stream).unwrap();
        stream
    }

    pub fn send(&self, name: &str, from: Option<&str>) -> Vec<u8> {
        self.send_with(name, from, Token::default())
    }

    /// Tells the model that `name` of `sender` is being received.
    pub fn expect_received(&self, sender: &Tree, name: &str) -> Tree {
        let mut tree = Tree { snapshots: self.tree.snapshots.clone(), ..Tree::clone(&sender.snapshots[name]) };
        tree.take_snapshot(name);
        tree
    }

    fn receive(&mut self, stream: &[u8], sender: &Rig, name: &str) {
        assert_eq!(self.fs().snapshots().receive(stream).unwrap(), name.as_bytes());
        self.tree = self.expect_received(&sender.tree, name);
        self.history.go_on_from(self.tree.clone());
        self.check_current();
        assert_eq!(self.fs().check_consistency(), Vec::<String>::new());
    }

    /// The pool must show what it did before.
    fn refuse(&self, stream: &[u8]) -> SnapshotError {
        let error = self.fs().snapshots().receive(stream).unwrap_err();
        self.check_current();
        assert_eq!(self.fs().check_consistency(), Vec::<String>::new());
        error
    }
}

fn pair(seed: u64) -> (Rig, Rig) {
    let receiver = Rig::new(seed + 1000, "lexicode", &[DRIVE_BYTES; 4], small_tuning());
    (Rig::new(seed, "xcode", &[DRIVE_BYTES; 5], small_tuning()), receiver)
}

#[test]
fn two_pools_follow_each_other_in_either_direction() {
    for seed in 0..8 {
        let (mut sender, mut receiver) = pair(seed);
        let mut rng = Rng::with_seed(seed);
        // It has used some inode numbers, which its own snapshot keeps.
        receiver.write("/own", 0, 9000).unwrap();
        receiver.snapshot("own");
        receiver.apply(&Operation::Remove("/own".into(), false)).unwrap();
        let mut last: Option<String> = None;
        for round in 0..25 {
            for _ in 0..rng.usize(1..4) {
                sender.churn(&mut rng, 20);
                if let Some(operation) = Operation::random_on_flags(&mut rng, &sender.tree).filter(|_| seed % 2 == 1) {
                    sender.apply(&operation).unwrap();
                }
                let operation = Operation::random_on_snapshots(&mut rng, &sender.tree, 2);
                sender.apply(&operation).unwrap();
            }
            let name = format!("sent{round}");
            sender.snapshot(&name);
            sender.churn(&mut rng, 10);
            if rng.bool() {
                sender.settle();
            }
            receiver.receive(&sender.send(&name, last.as_deref()), &sender, &name);
            if let Some(last) = last.replace(name.clone()) {
                sender.delete_snapshot(&last);
                receiver.delete_snapshot(&last);
            }
            if rng.u8(..4) == 0 {
                if sender.tree.snapshots.contains_key("before-restore") {
                    sender.delete_snapshot("before-restore");
                }
                sender.apply(&Operation::Restore(name, None)).unwrap();
                std::mem::swap(&mut sender, &mut receiver);
            }
        }
        receiver.settle();
        receiver.check_healthy();
    }
}

#[test]
fn a_cut_or_corrupt_stream_changes_nothing_and_is_resumed() {
    for seed in 0..30 {
        let (mut sender, mut receiver) = pair(seed);
        let mut rng = Rng::with_seed(seed);
        for (name, from) in [("one", None), ("two", Some("one"))] {
            sender.churn(&mut rng, 80);
            sender.snapshot(name);
            let stream = sender.send(name, from);
            let mut token = Token::default();
            for _ in 0..3 {
                let mut broken = stream.clone();
                let at = rng.usize(..stream.len());
                if rng.bool() {
                    broken.truncate(at)
                } else {
                    broken[at] ^= 1 << rng.u8(..8)
                }
                match receiver.refuse(&broken) {
                    SnapshotError::Interrupted(_, reached) => token = reached,
                    error => assert!(at < 200 && matches!(error, SnapshotError::Stream(_)), "{error}"),
                }
                if rng.bool() {
                    receiver.settle();
                    receiver.unmount();
                    assert!(receiver.mount(false));
                }
            }
            // The sender's files may be cut differently by now.
            sender.maintenance().start_rebalance(None).unwrap();
            sender.settle();
            let rest = if rng.bool() { sender.send_with(name, from, token) } else { stream };
            receiver.receive(&rest, &sender, name);
        }
        assert_eq!(receiver.scrub().corrupt, 0);
        receiver.check_healthy();
    }
}

#[test]
fn a_second_run_does_not_write_again_what_has_arrived() {
    let (mut sender, mut receiver) = pair(1);
    (0..20).for_each(|n| sender.write("/file", n * 50_000, 50_000).unwrap());
    sender.snapshot("s");
    let stream = sender.send("s", None);
    let SnapshotError::Interrupted(_, token) = receiver.refuse(&stream[..900_000]) else { panic!() };
    assert!(sender.send_with("s", None, token).len() < 130_000);
    receiver.settle();
    let spanned = |rig: &Rig| rig.fs().meta().read(xcodefs::internals::store::ledger::totals).unwrap().spanned_bytes;
    let before = spanned(&receiver);
    receiver.receive(&stream, &sender, "s");
    assert!(spanned(&receiver) - before < 150_000);
}

#[test]
fn a_users_change_gives_an_unfinished_receive_up() {
    for seed in 0..20 {
        let (mut sender, mut receiver) = pair(seed);
        let mut rng = Rng::with_seed(seed);
        sender.churn(&mut rng, 100);
        sender.snapshot("one");
        receiver.receive(&sender.send("one", None), &sender, "one");
        sender.churn(&mut rng, 100);
        sender.snapshot("two");
        let stream = sender.send("two", Some("one"));
        let error = receiver.refuse(&stream[..stream.len() - rng.usize(1..stream.len() / 2)]);
        let SnapshotError::Interrupted(_, token) = error else { panic!("{error}") };
        assert!(matches!(receiver.fs().snapshots().create(None), Err(SnapshotError::Unfinished(_))));
        receiver.churn(&mut rng, 10);
        receiver.write("/own", 0, 10).unwrap();
        assert_eq!(receiver.fs().snapshots().unfinished_receive(), Ok(None));
        assert!(matches!(receiver.refuse(&stream), SnapshotError::OwnChanges(_)));
        receiver.apply(&Operation::Restore("one".into(), None)).unwrap();
        assert!(matches!(
            receiver.refuse(&sender.send_with("two", Some("one"), token)),
            SnapshotError::NothingToResume
        ));
        receiver.receive(&stream, &sender, "two");
        receiver.settle();
        receiver.check_healthy();
    }
}

#[test]
fn a_stream_that_does_not_fit_is_refused_with_its_reason() {
    let (mut sender, mut receiver) = pair(1);
    for name in ["one", "two"] {
        sender.write(&format!("/{name}"), 0, 10).unwrap();
        sender.snapshot(name);
    }
    let full = sender.send("one", None);
    assert!(matches!(receiver.refuse(&sender.send("two", Some("one"))), SnapshotError::MissingBase(_)));
    receiver.apply(&Operation::Make("/own".into(), Kind::File)).unwrap();
    assert!(matches!(receiver.refuse(&full), SnapshotError::NotEmpty));
    assert!(receiver.report().features.is_empty(), "a refusal has changed the format");
    receiver.apply(&Operation::Remove("/own".into(), false)).unwrap();
    receiver.snapshot("one");
    assert!(matches!(receiver.refuse(&full), SnapshotError::OtherOfThatName(_)));
    assert!(matches!(receiver.refuse(&sender.send("two", Some("one"))), SnapshotError::MissingBase(_)));
    receiver.delete_snapshot("one");
    assert!(receiver.refuse(&full.repeat(2)).to_string().contains("more follows its end"));
    receiver.receive(&full, &sender, "one");
    assert!(matches!(receiver.refuse(&full), SnapshotError::AlreadyReceived(_)));
    receiver.receive(&sender.send("two", Some("one")), &sender, "two");
    sender.snapshot("three");
    assert!(receiver.refuse(&sender.send("three", Some("one"))).to_string().ends_with("Send --from two"));
    receiver.unmount();
    receiver.open(true).unwrap();
    assert_eq!(tree_of(receiver.fs()).unwrap().difference(&receiver.tree), None);
}

#[test]
fn a_stream_with_sound_checksums_and_wrong_records_leaves_a_sound_pool() {
    let mut accepted = 0;
    for seed in 0..1500 {
        let mut rng = Rng::with_seed(seed);
        let edit = |_| (rng.u8(..), rng.u8(..), rng.u8(..), vec![rng.u8(..) >> rng.u8(..8); rng.usize(..3).pow(3)]);
        accepted += usize::from(receive_edited((0..1 + seed % 3).map(edit).collect()));
    }
    assert!((100..1400).contains(&accepted), "{accepted} were accepted");
}
