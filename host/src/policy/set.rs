//! A complete set of policies. It never changes: a reload makes a new one.

use std::sync::Arc;

use super::{Decision, Link, Name};

pub struct PolicySet {
    /// The manifest's file name.
    pub name: Name,
    /// Counts the sets that this host has served.
    pub generation: u64,
    pub loaded_ms: u64,
    /// A whole manifest to run as a shadow.
    pub candidate: Option<Arc<PolicySet>>,
    /// By [`Decision`]. Each has at least one link that is not a shadow.
    pub(super) chains: [Vec<Arc<Link>>; 4],
}

impl PolicySet {
    pub fn chain(&self, decision: Decision) -> &[Arc<Link>] {
        &self.chains[decision as usize]
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.chains.iter().flatten()
    }
}
