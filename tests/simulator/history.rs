//! The states that a crash may leave: the last that was acknowledged, and each one since.

use crate::model::Tree;
use crate::workload::Operation;

#[derive(Clone)]
enum Entry {
    Operation(Operation),
    /// An edit that goes in steps was begun, and a crash may leave any first part of it.
    Steps(Operation),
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

fn is_part_way(before: &Tree, operation: &Operation, found: &Tree) -> bool {
    before.names.len() == found.names.len()
        && operation.part_towards(before, found).is_some_and(|part| {
            let mut state = before.clone();
            part.apply_to_tree(&mut state).unwrap();
            state.difference(found).is_none()
        })
}

impl History {
    pub fn push(&mut self, operation: Operation) {
        self.since.push(Entry::Operation(operation));
    }

    pub fn push_steps(&mut self, operation: Operation) {
        self.since.push(Entry::Steps(operation));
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
                Entry::Steps(operation) if is_part_way(&state, operation, found) => return,
                Entry::Steps(_) => {}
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
