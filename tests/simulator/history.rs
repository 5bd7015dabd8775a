//! The states that a crash may leave: the last that was acknowledged, and each one since.

use crate::model::Tree;
use crate::workload::Operation;

#[derive(Clone)]
enum Entry {
    Operation(Operation),
    /// A mount went on from this state, without vouching for it.
    Recovery(Tree),
}

/// Keeps operations and replays them, since a tree may have thousands of names.
#[derive(Clone, Default)]
pub struct History {
    acknowledged: Tree,
    since: Vec<Entry>,
}

impl From<Tree> for History {
    fn from(acknowledged: Tree) -> History {
        History { acknowledged, since: Vec::new() }
    }
}

impl History {
    pub fn push(&mut self, operation: Operation) {
        self.since.push(Entry::Operation(operation));
    }

    pub fn go_on_from(&mut self, tree: Tree) {
        self.since.push(Entry::Recovery(tree));
    }

    pub fn check_includes(&self, found: &Tree) {
        let mut state = self.acknowledged.clone();
        let Some(mut path) = state.difference(found) else { return };
        for entry in &self.since {
            match entry {
                Entry::Operation(operation) => operation.apply_to_tree(&mut state).unwrap(),
                Entry::Recovery(tree) => state = tree.clone(),
            }
            // Most states still differ where the one before did.
            if state.names.len() == found.names.len() && state.get(&path) == found.get(&path) {
                let Some(next) = state.difference(found) else { return };
                path = next;
            }
        }
        panic!(
            "this state never existed: {path} is {:?}. It was acknowledged as {:?}, and last was {:?}",
            found.get(&path),
            self.acknowledged.get(&path),
            state.get(&path)
        );
    }
}
