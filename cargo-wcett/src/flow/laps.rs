//! Counts the iterations of loops with stated bounds, by the marks that a run passes.
//!
//! Where a count is in doubt it is kept low, so that no run is left out which keeps to its bounds.

use crate::isa::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The loop is entered, so that its counts start afresh.
    Enter,
    /// An iteration starts.
    Lap,
    /// An instruction that runs at most once in an iteration.
    ///
    /// Unrolling copies it. `place` is the same for the copies, if it is known.
    Test { address: Address, place: Option<u64> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    /// An index into the subject's loop bounds.
    pub bound: usize,
    /// How many calls are inlined around it, if that is known.
    pub depth: Option<u32>,
    pub step: Step,
}

/// One loop, in one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scope {
    pub bound: usize,
    /// How many calls lead to it, and how many more are inlined.
    pub calls: usize,
    depth: u32,
}

impl Mark {
    /// An entry of unknown depth ends the counts of all depths. An iteration of unknown depth is ended by any entry.
    pub fn scope(self, calls: usize) -> Scope {
        let unknown = if self.step == Step::Enter { 0 } else { u32::MAX };
        Scope { bound: self.bound, calls, depth: self.depth.unwrap_or(unknown) }
    }
}

impl Scope {
    /// Whether entering this loop ends `other`: it is the same one, or one inlined within it.
    pub fn ends(self, other: Self) -> bool {
        (self.bound, self.calls) == (other.bound, other.calls) && self.depth <= other.depth
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Counted {
    Laps,
    Instruction(Address),
    /// One test of the source can take two branches. So these count only with a read from outside between them.
    Place(u64),
}

#[derive(Clone, PartialEq)]
pub struct Counter<Count> {
    scope: Scope,
    counted: Counted,
    /// No more iterations than this have started.
    pub count: Count,
    has_read_since: bool,
}

/// The counters of one run, or of the runs that a symbolic state stands for.
#[derive(Clone, PartialEq)]
pub struct Laps<Count>(Vec<Counter<Count>>);

impl<Count> Default for Laps<Count> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Count: Copy> Laps<Count> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Passes a mark. Gives the counts that `add_one` has raised, none of which may be above the bound and one.
    pub fn pass(
        &mut self,
        mark: Mark,
        calls: usize,
        zero: Count,
        mut add_one: impl FnMut(Count) -> Count,
    ) -> Vec<Count> {
        let scope = mark.scope(calls);
        let counted = match mark.step {
            Step::Enter => {
                self.0.retain(|counter| !scope.ends(counter.scope));
                return Vec::new();
            }
            Step::Lap => [Some(Counted::Laps), None],
            Step::Test { address, place } => [Some(Counted::Instruction(address)), place.map(Counted::Place)],
        };
        let mut raised = Vec::new();
        for counted in counted.into_iter().flatten() {
            let known = self.0.iter().position(|counter| (counter.scope, counter.counted) == (scope, counted));
            let index = known.unwrap_or_else(|| {
                self.0.push(Counter { scope, counted, count: zero, has_read_since: true });
                self.0.len() - 1
            });
            let counter = &mut self.0[index];
            if std::mem::take(&mut counter.has_read_since) || !matches!(counted, Counted::Place(_)) {
                counter.count = add_one(counter.count);
                raised.push(counter.count);
            }
        }
        raised
    }

    /// A value has come from outside the program.
    pub fn note_read(&mut self) {
        self.0.iter_mut().for_each(|counter| counter.has_read_since = true);
    }

    /// All but the first `calls` calls have returned.
    pub fn return_to(&mut self, calls: usize) {
        self.0.retain(|counter| counter.scope.calls <= calls);
    }

    /// `choose` takes this state's count and the other's.
    pub fn merge(&mut self, other: &Self, zero: Count, mut choose: impl FnMut(Count, Count) -> Count) {
        let is_same = |a: &Counter<Count>, b: &Counter<Count>| (a.scope, a.counted) == (b.scope, b.counted);
        for theirs in &other.0 {
            if !self.0.iter().any(|mine| is_same(mine, theirs)) {
                self.0.push(Counter { count: zero, has_read_since: true, ..*theirs });
            }
        }
        for mine in &mut self.0 {
            let theirs = other.0.iter().find(|theirs| is_same(mine, theirs));
            mine.count = choose(mine.count, theirs.map_or(zero, |theirs| theirs.count));
            mine.has_read_since &= theirs.is_none_or(|theirs| theirs.has_read_since);
        }
    }
}
