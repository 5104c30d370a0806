//! Tells whether a run takes some branch more often than any run before it.

use crate::analysis::sim::Observer;
use crate::hardware::ir::{Address, Flow};
use crate::hardware::platform::Cost;

/// Branches 16 KiB apart share a slot, which at worst hides a record.
const SLOTS: usize = 1 << 14;

pub struct Coverage {
    /// For each way out of each block, the most times that one run took it.
    records: Vec<u32>,
    /// The same for the present run.
    counts: Vec<u32>,
    used: Vec<usize>,
}

impl Observer for Coverage {
    #[inline(always)]
    fn block(&mut self, address: Address, flow: Flow, _: Cost) {
        // No instruction starts at an odd address, so the low bit can tell the way.
        let slot = (address as usize | usize::from(flow == Flow::Next)) % SLOTS;
        if self.counts[slot] == 0 {
            self.used.push(slot);
        }
        self.counts[slot] += 1;
    }
}

impl Coverage {
    pub fn new() -> Self {
        Self {
            records: vec![0; SLOTS],
            counts: vec![0; SLOTS],
            used: Vec::new(),
        }
    }

    /// True if the run set a record. Only one that has returned can.
    pub fn end_run(&mut self, has_returned: bool) -> bool {
        let mut is_record = false;
        for slot in self.used.drain(..) {
            let count = std::mem::take(&mut self.counts[slot]);
            if has_returned && count > self.records[slot] {
                self.records[slot] = count;
                is_record = true;
            }
        }
        is_record
    }
}
