//! Every figure that says how hard to try, by stage.

use super::limits::Limits;

/// An amount of work at effort 1, which `--effort` scales.
#[derive(Clone, Copy)]
pub struct Allowance(pub u64);

impl Allowance {
    pub fn at(self, limits: &Limits) -> u64 {
        (self.0 as f64 * limits.effort) as u64
    }
}

/// One part in so many of a budget.
#[derive(Clone, Copy)]
pub struct Share(u64);

impl Share {
    pub fn of(self, budget: u64) -> u64 {
        budget / self.0
    }
}

/// Solver steps for what is only nice to have: too few to notice on a save.
const QUICK: Allowance = Allowance(400_000);
/// Solver steps for what a verdict depends on: about as long as a person waits for a gate.
const FULL: Allowance = Allowance(100 * QUICK.0);

/// What takes about as long as one of the solver's steps, so that ways can be compared.
pub mod exchange {
    /// Operations on terms, when a question is answered by trying every value.
    pub const OPERATIONS_FOR_A_STEP: u64 = 1_000;
    /// Terms that are evaluated for one input.
    pub const EVALUATIONS_FOR_A_STEP: u64 = 40;
    /// Terms that are looked over, when a question is prepared.
    pub const TERMS_FOR_A_STEP: u64 = 2;
    /// For making a term or a vertex of the graph, with the instructions that do so.
    pub const STEPS_FOR_A_NEW_TERM: u64 = 8;
    pub const INSTRUCTIONS_FOR_A_STEP: u64 = 80;
}

/// Answering one question without z3.
pub mod solving {
    /// The most operations spent on random values.
    pub const RANDOM_WORK: u64 = 1 << 19;
}

/// Random runs. Amounts are in simulated instructions.
pub mod sampling {
    use super::Allowance;
    use crate::hardware::platform::Cost;

    /// A few milliseconds, which is enough to catch most missed deadlines before any unrolling.
    pub const FIRST: u64 = 400_000;
    /// For a counterexample that returns, once one that does not is known.
    pub const FOR_RETURNING: u64 = 10 * FIRST;
    /// What setting up a run costs, besides its input.
    pub const RUN_OVERHEAD: u64 = 60;
    /// The inputs that are made afresh before any is made from another.
    pub const FRESH_INPUTS: u64 = 24;
    /// A climb that has gained nothing for this many runs starts again elsewhere.
    pub const PATIENCE: u64 = 300;

    /// The runs that are kept: enough for the basis of a model that `check` learns.
    pub const MOST_KEPT: usize = 512;

    /// The most that a run may cost while nothing is known of the function.
    pub const FIRST_CUTOFF: Cost = 2_000_000;
    /// In its place, where loops have stated bounds. Most random inputs then poll for ever.
    pub const POLLING_CUTOFF: Cost = 20_000;
    /// The most that any run may cost: some seconds of simulation.
    pub const LAST_CUTOFF: Cost = 1_000_000_000;

    /// While looking for a counterexample that returns. Short runs allow many tries.
    pub fn cutoff_near(limit: Cost) -> Cost {
        limit.saturating_mul(4).saturating_add(2_000)
    }

    /// The greatest limit that a run which may never end is left to pass: a second or two.
    pub const LONGEST_WAIT: Allowance = Allowance(100_000_000);

    /// Enough for a run to show that it passes `limit`.
    pub fn cutoff_beyond(limit: Cost) -> Cost {
        limit.saturating_mul(2).clamp(FIRST_CUTOFF, LAST_CUTOFF)
    }

    /// Once the longest path is known. The margin is for runs that panic, which the graph lacks.
    pub fn cutoff_for_path(longest: f64) -> Cost {
        (2.0 * longest + 1e4).min(LAST_CUTOFF as f64) as Cost
    }
}

/// Turning the comparisons of runs.
pub mod steering {
    /// A traced instruction takes about as long as so many of an ordinary run.
    pub const SLOWNESS: u64 = 6;
    /// The most instructions of a run that are traced: a millisecond or two.
    pub const LONGEST_TRACE: u64 = 30_000;
    /// The comparisons of one run that are turned. Their runs then cost far more than the trace.
    pub const TURNS: usize = 16;
    /// The most inputs that wait to be traced. Later ones have mostly gone further.
    pub const MOST_LEADS: usize = 128;
}

/// Following a whole program, to find what its statics can hold.
pub mod surveying {
    /// The most instructions in all: some seconds.
    pub const MOST_STEPS: u64 = 6_000_000;
    /// The same where it can only tighten a bound on the stack that passes: under a second.
    pub const STEPS_TO_TIGHTEN: u64 = 1_500_000;
    /// Sorting so many values takes about as long as an instruction.
    pub const PARTS_IN_STEP: u64 = 4;
    /// A loop that a counter decides is taken lap by lap for so many. That is enough for a table
    /// of pins, or for the arguments of a format.
    pub const COUNTED_LOOP: u64 = 3_000;
    /// The same for the loops that set up the statics: enough for 1 MiB, a byte in each lap.
    pub const START_UP_LOOP: u64 = 5_000_000;
}

/// Bounding one critical section. A program has dozens, and each is short.
pub mod blocking {
    use super::{Allowance, FULL, Share};

    /// Solver steps for its loops and addresses, and as many again for its faults.
    pub const UNROLLING: Allowance = Allowance(FULL.0 / 4);
    /// The same for ruling out its longest paths.
    pub const TIGHTENING: Allowance = Allowance(FULL.0 / 20);
    /// Of the steps that are left, for one question.
    pub const QUESTION: Share = Share(2);
}

/// Proving that the loops of 64-bit division end.
pub mod dividing {
    /// Solver steps for one question. It is the same at any effort, so that one proof serves all.
    pub const QUESTION: u64 = super::FULL.0 / 10;
    /// Tries at finding values with which a lap comes round again.
    pub const SAMPLES: usize = 64;
}

/// The first bound. Work is counted in instructions that are run on ranges.
pub mod sweeping {
    use super::{Allowance, Share};
    use crate::hardware::platform::Cost;

    /// Some seconds.
    pub const STEPS: Allowance = Allowance(16_000_000);
    /// When a run has already missed the deadline, and the bound only tells what would do.
    pub const AFTER_FAILURE: Allowance = Allowance(STEPS.0 / 20);
    /// For each attempt with longer legs, where a bound seems loose: about half a second.
    pub const AGAIN: Allowance = Allowance(STEPS.0 / 16);
    /// Of what is left, for each further attempt with longer legs.
    pub const FURTHER_ATTEMPT: Share = Share(2);
    /// After so many steps, less is kept apart.
    pub const FINE_STEPS: u64 = 1_500_000;
    /// Or after this much of the steps before widening, if that is sooner.
    pub const BEFORE_COARSE: Share = Share(2);
    /// Simulated instructions of random search, from the examples on.
    pub const SAMPLING: Allowance = Allowance(8_000_000);
    /// More of it, about a second, until a run is `near` the bound.
    pub const SAMPLING_IF_FAR: Allowance = Allowance(8 * SAMPLING.0);
    pub const STEPS_FOR_A_CUT: u64 = 10;
    /// Places that are looked at, as a result is held against a state.
    pub const LOOKS_IN_A_STEP: u64 = 32;
    /// What each need costs when its result is made or used.
    pub const LOOKS_FOR_A_NEED: u64 = 4;
    /// Cells that a detached call writes.
    pub const CELLS_IN_A_STEP: u64 = 3;
    pub const STEPS_FOR_A_SUMMARY: u64 = 60;

    /// A path is cut after so many forks. More keep words related for longer, and multiply paths.
    pub const FORKS_IN_A_LEG: u32 = 3;
    /// Enough for all that a division does before its loop.
    pub const FORKS_IN_A_LONG_LEG: u32 = 10;
    /// The same at an instruction whose results seldom serve another path.
    pub const FORKS_IN_AN_IDLE_LEG: u32 = 16;
    /// That is so once it has this many more results than their uses have paid for. A loop over a
    /// buffer of 32 has fewer pairs of indices.
    pub const MOST_IDLE: u32 = 1_000;
    /// What one use pays for.
    pub const RESULTS_FOR_A_USE: u32 = 4;
    /// And after reading so many places, before the bits for them run out.
    pub const MOST_READS: usize = 40;
    /// After so many laps without a fork, a loop is cut only once in as many.
    pub const CALM_CUTS: u32 = 256;
    /// A sketch gives a path up after so many laps: more than a word has bits.
    pub const LAPS_OF_A_SKETCH: usize = 33;
    /// A parser looks at a few bytes again, as it steps back from a delimiter.
    pub const REMEMBERED: usize = 3;
    /// A cursor in memory is looked for among so many of the last stores: those of a few calls.
    pub const RECENT_STORES: usize = 128;

    /// A path is split for each value of an index with no more than these: a buffer of 64, and
    /// some.
    pub const MOST_ADDRESSES: u64 = 72;
    /// Likewise for what is compared with the length of a slice of up to so many elements.
    pub const MOST_LENGTHS: u32 = 512;
    /// Likewise for the index of a jump through a table.
    pub const MOST_TARGETS: u64 = 256;
    /// Likewise for one side of a sum or the index of a factor, in a further attempt: enough for a float's exponent.
    pub const MOST_SUMMANDS: u64 = 256;
    /// Likewise for the distance of a shift: the binary exponents that share a decimal one, and some.
    pub const MOST_DISTANCES: u64 = 8;
    /// A load from a longer table may give anything.
    pub const LONGEST_TABLE: u64 = 1 << 12;
    /// A store that may go to any of more bytes leaves anything in their whole object.
    pub const WIDEST_STORE: usize = 1 << 12;

    /// With so many results a routine has taken a tenth of a second or more.
    pub const BUSY_RESULTS: u32 = 3_000;
    /// A recursive call that writes more cells of its callers is followed in place.
    pub const MOST_EFFECTS: usize = 64;
    /// So is one with more bytes of arguments on the stack: 16 words.
    pub const MOST_STACK_ARGUMENTS: u32 = 64;
    /// So is one with more exits: a dozen errors at each byte of a buffer of 64, and some.
    pub const MOST_EXITS: usize = 1 << 10;
    /// The most such calls within each other. Each takes some of the tool's own stack.
    pub const DEEPEST_APART: usize = 256;

    /// The most shelves of one site, and results of one shelf, that are held against a state.
    pub const MOST_SHELVES: usize = 48;
    pub const MOST_CANDIDATES: usize = 64;
    /// With so many results that cover a state but are plainly loose, the least of them is taken.
    pub const MOST_LOOSE: u32 = 3;
    /// The most places of a witness. The nearest tell the most.
    pub const LONGEST_WITNESS: usize = 8;

    /// A place is blurred once it has had so many large values.
    pub const MOST_LARGE_VALUES: usize = 16;
    /// A site belongs to a loop that has lost its end, if it lies on one lap in so many.
    pub const SUSPECT_LAPS: usize = 8;
    /// No value is large that is below this, or below the size of a buffer.
    pub const LEAST_LARGE: u32 = 256;
    /// The same in a further attempt, where a sum of exponents may be what ends a loop.
    pub const LEAST_LARGE_AGAIN: u32 = 4_096;

    /// The last of the steps, in which loops are widened. That can lose a bound which was near.
    pub const WIDENING: Share = Share(3);
    /// A word is widened each time that a loop head has had so many results.
    pub const RESULTS_TO_WIDEN: usize = 48;
    /// The most words of one loop head that are watched.
    pub const MOST_WIDENED: usize = 96;
    /// A word that changes so much more often than not is taken for a cursor.
    pub const MOVES_FOR_A_REST: u32 = 4;
    /// After so many growths a range leaps to whole bits, and after as many again to everything.
    pub const GROWTHS: u32 = 4;
    /// A loop goes nowhere if its head has the same words as in one of so many laps before.
    pub const LONGEST_CYCLE: usize = 8;

    /// Chains of comparisons are followed only on a path with so few, since each costs them all.
    pub const MOST_CHAINED: usize = 128;
    /// The most forks on one path. A longer loop is left to unrolling.
    pub const MOST_FORKS: usize = 20_000;
    /// The same in a further attempt, and in one of the compiler's routines.
    pub const MOST_FORKS_AGAIN: usize = 600;
    /// The most instructions on one path: some hundredths of a second on a chip.
    pub const LONGEST_PATH: u64 = 1_500_000;

    /// Detached calls are told apart by so many low bits of each address. Words are the widest
    /// unit.
    pub const ALIGNMENT_BITS: u32 = 2;
    /// The divisors of one class differ in length by fewer bits than these.
    pub const DIVISOR_BITS: u32 = 4;

    /// The log shows so many forks of a path that was refused.
    pub const LOGGED_FORKS: usize = 100;

    /// The inputs that are made for the longest path.
    pub const EXAMPLES: usize = 12;

    /// A loop has likely lost what ends it, if a path comes to a site more often than this. Paths
    /// that have ended came there up to `so_far` times.
    pub fn most_visits(so_far: usize) -> usize {
        4 * so_far + 300
    }

    /// The bound is 1.2 times this. A smaller gap is as often the bound's as the search's.
    pub fn near(bound: Cost) -> Cost {
        bound - bound / 6
    }

    /// The steps in all, once a bound has taken `steps`, with those for following its path again.
    pub fn for_example(steps: u64) -> u64 {
        steps + steps / 2 + 300_000
    }
}

/// Running every input.
pub mod exhausting {
    use super::Allowance;

    /// The most simulated instructions that it may be expected to take.
    pub const EXPECTED: Allowance = Allowance(1_000_000_000);
    /// It is given up at this many times that, since the expectation comes from a sample.
    pub const OVERSHOOT: u64 = 3;
    /// What setting up a run costs. It is less than for a random one, as no input is made.
    pub const RUN_OVERHEAD: u64 = 30;
    /// However `limits.exhaustive_bits` is set, more would take days.
    pub const MOST_BITS: u32 = 40;
}

/// Building the graph.
pub mod unrolling {
    use super::{Allowance, FULL, Limits, QUICK, Share};

    /// When the verdict needs the graph.
    pub const ESSENTIAL: Allowance = FULL;
    /// When a run has already missed the deadline.
    pub const AFTER_FAILURE: Allowance = QUICK;
    /// The least that is allowed for making terms, whatever the solver gets.
    pub const LEAST_FOR_TERMS: u64 = 4 * QUICK.0;
    /// For one question, so that a hard one leaves something for the rest.
    pub const QUESTION: Allowance = Allowance(FULL.0 / 10);
    /// Of a question, for the end of a 64-bit division, which can be assumed if it is not shown.
    pub const LONG_DIVISION: Share = Share(100);

    /// The longest runs that serve as witnesses. Each is evaluated on every new term.
    pub const SEEDS: usize = 6;
    /// The seeds, and inputs of all zeros and all ones. The solver's displace the least used.
    pub const WITNESSES: usize = SEEDS + 2;

    /// The lap of a loop at which the solver is first asked whether any input is left in it.
    pub const FIRST_QUESTION: u32 = 1;
    /// After this many laps, the solver is asked even about a loop that is expected to end.
    pub const PATIENCE: u32 = 64;
    /// A stated bound this small ends a loop sooner than a question would pay.
    pub const FEW_REPEATS: u32 = 16;
    /// A loop that devices have kept going for so many laps is named as a wait. One that reads a
    /// word's bits, or a small FIFO, has ended by then.
    pub const POLLING_LAPS: u32 = 40;
    /// The most address bits that are pinned. Each doubles the cases to search.
    pub const MOST_CASE_BITS: u32 = 6;

    /// The next lap at which to ask. Growing gaps keep the questions few, and the laps that no
    /// input runs to a quarter.
    pub fn question_after_yes(lap: u32) -> u32 {
        lap + 1 + lap / 4
    }

    /// The same, after a question that used all its effort.
    pub fn question_after_unknown(lap: u32) -> u32 {
        2 * lap + 2
    }

    /// When running every input, which costs `steps`, would do as well. A graph is still worth a
    /// short try, since it gives the model and may show that fewer inputs matter.
    pub fn instead_of_exhausting(steps: u64) -> Allowance {
        Allowance(steps / 4 + QUICK.0 / 20)
    }

    /// For a graph that the verdict does not need: a fraction of a second.
    pub fn brief(limits: Limits) -> Limits {
        Limits {
            iterations: limits.iterations.min(5_000),
            instructions: limits.instructions.min(1_000_000),
            ..limits
        }
    }
}

/// How much of its usual effort the solver gets, by what the sweep has left to do.
pub mod after_sweeping {
    /// The verdict is certain, so the rest is only nice to have.
    pub const SETTLED: f64 = 0.025;
    /// The same, but the first bound is far above every run. That is worth a second or two.
    pub const LOOSE: f64 = 0.1;
    /// The verdict and the exact figure are both certain.
    pub const EXACT: f64 = 0.01;
    /// What is too much for a sweep is seldom less for the solver.
    pub const TOO_HARD: f64 = 0.05;
    /// The sweep lacks a relation between words, which the solver may well find. Or else only the
    /// model is lacking, and the user of `--exact` is ready to wait.
    pub const LACKING: f64 = 0.2;
    /// With a certain verdict, no more instructions are unrolled than these, in all cases together.
    pub const INSTRUCTIONS: u64 = 400_000;

    /// Whether a bound is so far above the longest run that a deadline may well fall between them.
    pub fn is_loose(bound: u64, measured: u64) -> bool {
        bound > measured + measured / 4
    }
}

/// The search in which more urgent handlers write statics.
pub mod preempting {
    use super::{Allowance, QUICK};

    /// For the ends of its loops. Without them there is a warning, and still a verdict.
    pub const UNROLLING: Allowance = Allowance(2 * QUICK.0);

    /// A loop that they keep going for longer is taken to have no end. `alone` is the most laps of
    /// any loop without them. The margin is for a loop that also counts, as over a small burst.
    pub fn most_laps(alone: u32) -> u32 {
        alone.saturating_mul(2).saturating_add(16)
    }
}

/// Ruling out faults and panics.
pub mod exits {
    use super::{Allowance, FULL, QUICK, Share};

    /// For exits that keep the function from passing.
    pub const DECISIVE: Allowance = FULL;
    /// For those that only give a warning, and for all once the function has failed.
    pub const ADVISORY: Allowance = QUICK;
    /// The same with `--exact`, whose user is ready to wait.
    pub const ADVISORY_IF_EXACT: Allowance = Allowance(4 * QUICK.0);
    /// For one place, so that a hard one does not starve the others.
    pub const PLACE: Share = Share(3);
    /// For an input that returns, or that waits out a stated bound.
    pub const EXAMPLE: Share = Share(2);
    /// For an input that gets as far as unrolling did. It can only turn `undecided` into `fail`.
    pub const PAST_STOP: Share = Share(16);
    /// Simulated instructions for the same end.
    pub const SAMPLING_PAST_STOP: Allowance = Allowance(20_000_000);
    /// How many of the places where a stated bound ends a run are tried for a counterexample.
    pub const WAITS: usize = 4;
}

/// Lowering the bound, in rounds of growing effort.
pub mod bounding {
    use super::exchange::INSTRUCTIONS_FOR_A_STEP;
    use super::{Allowance, FULL, QUICK, Share};

    /// Every function gets this round, so that a pass has a bound worth reading.
    pub const FIRST_ROUND: Allowance = QUICK;
    /// No round is longer.
    pub const LAST_ROUND: Allowance = FULL;
    /// Of that, for the verdict alone, when a search for the exact figure has used up its effort.
    pub const FOR_VERDICT: Share = Share(2);
    /// With this, all earlier rounds together cost a third of the present one.
    pub const GROWTH: u64 = 4;
    /// The last round for a bound that is loose, if the verdict is certain: about a second.
    pub const LAST_IF_LOOSE: Allowance = Allowance(GROWTH * FIRST_ROUND.0);
    /// Of a round, for one question about a routine of the compiler's.
    pub const HELPER_QUESTION: Share = Share(4);
    /// Of a round, what is kept for the function itself, whatever those questions took.
    pub const RESERVE: Share = Share(2);
    /// Of a round, for one question of each attempt. A first with little settles most functions.
    pub const ATTEMPTS: [Share; 3] = [Share(16), Share(4), Share(4)];

    /// The instructions of random search in a round of `steps`: a quarter of its time.
    pub fn sampling(steps: u64) -> u64 {
        steps * INSTRUCTIONS_FOR_A_STEP / 4
    }

    /// The most that running every input may cost in place of a round of `steps`. The first round
    /// mostly ends early. A later one is likely to be used up, and followed by another.
    pub fn worth_exhausting(steps: u64, is_first_round: bool) -> u64 {
        if is_first_round { steps / 4 } else { 2 * steps }
    }
}

/// Learning the timing model.
pub mod learning {
    use super::{Allowance, FULL, QUICK, Share};

    pub struct Budget {
        pub steps: Allowance,
        /// In the units of `model::Work`.
        pub work: Allowance,
        /// Terms to evaluate in finding the paths of the runs at hand.
        pub evaluations: usize,
    }

    /// For `check`, where a pass rests on the bound and the prediction must be cheap.
    pub const BRIEF: Budget = Budget {
        steps: Allowance(QUICK.0 / 4),
        work: Allowance(6_000),
        evaluations: 3_000_000,
    };
    /// For `analyze`, and for a black box.
    pub const THOROUGH: Budget = Budget {
        steps: FULL,
        work: Allowance(400_000),
        evaluations: 200_000_000,
    };
    /// For each later stage of the method, so that a hard one does not starve the others.
    pub const STAGE: Allowance = Allowance(FULL.0 / 2);
    /// Of the steps, for one path.
    pub const PATH: Share = Share(8);
    /// Of that, for a path through soft float, where z3 seldom ends what it has not ended soon.
    pub const SOFT_PATH: Share = Share(4);
    /// Of a brief budget, for the basis. The rest is kept for the prediction.
    pub const BASIS: Share = Share(2);
    /// Simulated instructions before a thorough study. Paths cost less to find so than with z3.
    pub const SAMPLING: u64 = 4_000_000;
    /// Beyond this, elimination over the weights would take longer than all the rest of `check`.
    pub const MOST_WEIGHTS: usize = 3_000;
    /// Paths beyond the basis that `check` measures. They show whether the model fits.
    pub const EXTRA_PATHS: usize = 16;
    /// How far past the paths asked for a ranking is followed while its order is open.
    pub const FURTHER_PATHS: usize = 50;
    /// The longest simulated runs that a black box is given when there is no graph.
    pub const RUNS_WITHOUT_GRAPH: usize = 8;

    /// Changed inputs that are tried for a path through soft float: about a tenth of a second.
    pub const TRIES_FOR_A_PATH: usize = 1_500;
    /// How many edges before one that they do not get past may be in conflict with it.
    pub const LOCAL_SPANS: [usize; 3] = [2, 4, 8];
    /// For one such question.
    pub const LOCAL_QUESTION: Allowance = QUICK;
    /// Changed inputs that are tried for the longest run of a path.
    pub const VARIATIONS: usize = 400;
    /// A path whose cost is the same after so many of them is taken to have only one.
    pub const FIRST_VARIATIONS: usize = 24;

    /// Infeasible neighbours tried for one arc before it is left to the general search.
    pub const NEIGHBOUR_TRIES: usize = 3;
    /// With at most this many paths, each gets an LP in its turn, and no integer program is needed.
    pub const FEW_PATHS: usize = 40_000;
    /// The starting points of the local search for an extreme path.
    pub const CLIMBS: usize = 48;
    /// The most basis paths for which both ends are tried.
    pub const MOST_OPEN: usize = 8;
    /// Larger integer programs are not attempted.
    pub const MOST_ARCS: usize = 4_000;
    /// The most sets of paths tried for one path before the integer program is asked.
    pub const MOST_SPLITS: usize = 64;

    impl Budget {
        /// How many runs to find the paths of. Each costs a pass over the terms and the weights.
        pub fn runs(&self, terms: usize, weights: usize) -> usize {
            (self.evaluations / (terms + 20 * weights)).max(2)
        }
    }

    /// The steps that a new path costs outside the solver, in running and locating its input.
    pub fn path_overhead(terms: usize) -> u64 {
        2_000 + terms as u64 / 16
    }
}
