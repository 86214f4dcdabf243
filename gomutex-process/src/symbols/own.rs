//! Names the addresses of the calling process, and remembers the answers.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use gomutex_profile::Frame;

use super::Resolver;

/// The symbols of the calling process and its shared libraries. Files are read when first needed.
#[derive(Default)]
pub struct OwnSymbols {
    resolver: Resolver,
    known: HashMap<usize, Arc<[Frame]>>,
}

impl OwnSymbols {
    /// Returns, for each return address, the frames of the call that returns there.
    ///
    /// Inlined functions come first, and last the function that they were inlined into. Paths are as
    /// the debug information has them. An address outside every readable file has no frames.
    pub fn resolve(
        &mut self,
        return_addresses: impl IntoIterator<Item = usize>,
    ) -> HashMap<usize, Arc<[Frame]>> {
        let addresses = BTreeSet::from_iter(return_addresses);
        let new: Vec<_> =
            addresses.iter().copied().filter(|address| !self.known.contains_key(address)).collect();
        if !new.is_empty() {
            let frames = self.resolver.resolve(&new).into_iter().map(Arc::from);
            self.known.extend(new.into_iter().zip(frames));
        }
        addresses.into_iter().map(|address| (address, self.known[&address].clone())).collect()
    }
}

impl fmt::Debug for OwnSymbols {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnSymbols").field("addresses", &self.known.len()).finish_non_exhaustive()
    }
}
