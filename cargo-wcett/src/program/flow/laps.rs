//! Counts the iterations of loops with stated bounds, by the marks that a run passes.
//!
//! Where a count is in doubt there are two. The bound goes by the lower, so that no run is left out
//! which keeps to its bounds. Counterexamples go by the higher, so that none is shown which breaks
//! them.

use crate::hardware::ir::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// The loop is entered, so that its counts start afresh.
    Enter,
    /// An iteration starts.
    Lap,
    /// An instruction that runs at most once in an iteration.
    Test { address: Address, place: TestKey },
    /// An instruction that may run once in an iteration, or many times. Its copies share this key.
    Guess(u64),
}

/// What the copies of a test share, which the compiler makes when it unrolls a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TestKey {
    pub key: u64,
    /// No other test of the same iteration has this key.
    pub is_sure: bool,
}

/// A count that a mark has raised. A run keeps to its bound while that is at most the bound and
/// one.
pub struct Raised<Count> {
    pub count: Count,
    /// Otherwise it may be higher than the iterations.
    pub is_sure: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// An entry of unknown depth ends the counts of all depths. An iteration of unknown depth is
    /// ended by any entry.
    pub fn scope(self, calls: usize) -> Scope {
        let unknown = if self.step == Step::Enter {
            0
        } else {
            u32::MAX
        };
        Scope {
            bound: self.bound,
            calls,
            depth: self.depth.unwrap_or(unknown),
        }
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
    /// One test of the source can take two branches. So these count only with a read from outside
    /// between them.
    TestKey(TestKey),
}

#[derive(Clone, PartialEq)]
pub struct LapCount<Count> {
    scope: Scope,
    counted: Counted,
    pub count: Count,
    has_read_since: bool,
}

/// The counters of one run, or of the runs that a symbolic state stands for.
#[derive(Clone, PartialEq)]
pub struct Laps<Count>(Vec<LapCount<Count>>);

impl<Count> Default for Laps<Count> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Count: Copy> Laps<Count> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Passes a mark. Gives the counts that `add_one` has raised.
    pub fn pass(
        &mut self,
        mark: Mark,
        calls: usize,
        zero: Count,
        mut add_one: impl FnMut(Count) -> Count,
    ) -> Vec<Raised<Count>> {
        let scope = mark.scope(calls);
        let counted = match mark.step {
            Step::Enter => {
                self.0.retain(|counter| !scope.ends(counter.scope));
                return Vec::new();
            }
            Step::Lap => [Some(Counted::Laps), None],
            Step::Test { address, place } => [
                Some(Counted::Instruction(address)),
                Some(Counted::TestKey(place)),
            ],
            Step::Guess(key) => [
                None,
                Some(Counted::TestKey(TestKey {
                    key,
                    is_sure: false,
                })),
            ],
        };
        let mut raised = Vec::new();
        for counted in counted.into_iter().flatten() {
            let known = self
                .0
                .iter()
                .position(|counter| (counter.scope, counter.counted) == (scope, counted));
            let index = known.unwrap_or_else(|| {
                self.0.push(LapCount {
                    scope,
                    counted,
                    count: zero,
                    has_read_since: true,
                });
                self.0.len() - 1
            });
            let counter = &mut self.0[index];
            if std::mem::take(&mut counter.has_read_since)
                || !matches!(counted, Counted::TestKey(_))
            {
                counter.count = add_one(counter.count);
                let is_sure = !matches!(counted, Counted::TestKey(TestKey { is_sure: false, .. }));
                raised.push(Raised {
                    count: counter.count,
                    is_sure,
                });
            }
        }
        raised
    }

    /// A value has come from outside the program.
    pub fn note_read(&mut self) {
        self.0
            .iter_mut()
            .for_each(|counter| counter.has_read_since = true);
    }

    /// All but the first `calls` calls have returned.
    pub fn return_to(&mut self, calls: usize) {
        self.0.retain(|counter| counter.scope.calls <= calls);
    }

    /// `choose` takes this state's count and the other's.
    pub fn merge(
        &mut self,
        other: &Self,
        zero: Count,
        mut choose: impl FnMut(Count, Count) -> Count,
    ) {
        let is_same =
            |a: &LapCount<Count>, b: &LapCount<Count>| (a.scope, a.counted) == (b.scope, b.counted);
        for theirs in &other.0 {
            if !self.0.iter().any(|mine| is_same(mine, theirs)) {
                self.0.push(LapCount {
                    count: zero,
                    has_read_since: true,
                    ..*theirs
                });
            }
        }
        for mine in &mut self.0 {
            let theirs = other.0.iter().find(|theirs| is_same(mine, theirs));
            mine.count = choose(mine.count, theirs.map_or(zero, |theirs| theirs.count));
            mine.has_read_since &= theirs.is_none_or(|theirs| theirs.has_read_since);
        }
    }
}
