//! Takes the compiler's routine for 64-bit division; proves how often each of its loops goes round.
//!
//! Such a loop subtracts a number from what is left, where it can, and then halves the number.
//! Ranges cannot show that it ends, and the solver cannot follow all its laps. So the solver shows
//! that a lap does just that, that what is left starts below twice the number, and that it stays
//! at or above a floor: the first number over 2^31, and at least four times `SLACK`.
//!
//! The rest is arithmetic. If what is left is at most twice the number plus k, one step leaves at
//! most the number plus k, which is at most twice the halved number plus k + 1. After 33 steps that
//! would be below the floor. The divisor is not 0, since the compiler tests that before the call.
//!
//! Which words are those two is guessed from one lap on sample values. Only the solver's proof
//! counts.

mod run;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use fastrand::Rng;

pub use run::Spot;
use run::{Frame, Runner};

use crate::analysis::effort::{Clock, Limits, dividing};
use crate::analysis::smt::{Answer, Solver};
use crate::analysis::term::{Term, Terms, Valuation};
use crate::hardware::ir::{Address, Operator};
use crate::program::flow::{ImageGraph, Routine, predecessors};
use crate::system::invariants::in_fresh_thread;

/// The bits that one run of a loop adds to the quotient.
const QUOTIENT_BITS: u32 = 32;
/// The most halvings in a lap, where the compiler has unrolled the loop.
const MOST_HALVINGS: u32 = 8;
/// What is left is at most twice the number, and so much: each halving may drop a bit.
pub const SLACK: u64 = 64;

/// The low word, and the high one.
type Wide = [Term; 2];

/// What is proved of one loop, at its head.
#[derive(Clone, Debug)]
pub struct Lemma {
    pub head: Address,
    /// How often one call can come there.
    pub most_laps: u32,
    /// Whether what is left always needs its high word.
    pub is_left_wide: bool,
    /// The low and the high word of each. One on the stack is given as its distance from the stack
    /// pointer.
    pub left: [Spot; 2],
    pub number: [Spot; 2],
}

fn less(terms: &mut Terms, a: Wide, b: Wide) -> Term {
    let [low, high] = [0, 1].map(|word| terms.binary(Operator::LessUnsigned, a[word], b[word]));
    let is_tie = terms.binary(Operator::Equal, a[1], b[1]);
    terms.select(is_tie, low, high)
}

fn minus(terms: &mut Terms, a: Wide, b: Wide) -> Wide {
    // As a core does it, so that the solver finds the same adders in both.
    let borrow = terms.binary(Operator::LessUnsigned, a[0], b[0]);
    let carry = terms.not(borrow);
    let inverted = terms.with_constant(Operator::Xor, b[1], u32::MAX);
    let partial = terms.binary(Operator::Add, a[1], inverted);
    [
        terms.binary(Operator::Subtract, a[0], b[0]),
        terms.binary(Operator::Add, partial, carry),
    ]
}

/// For 1 to 31 bits.
fn shifted(terms: &mut Terms, [low, high]: Wide, bits: u32) -> Wide {
    let [own, top] = [low, high].map(|word| terms.with_constant(Operator::ShiftRight, word, bits));
    let carried = terms.with_constant(Operator::ShiftLeft, high, 32 - bits);
    [terms.or(own, carried), top]
}

/// Whether `left` is below twice `number`, and has the top bit if that has. Their difference then
/// has the sign that the loop tests.
fn is_below_twice(terms: &mut Terms, left: Wide, number: Wide) -> Term {
    let is_below = less(terms, left, number);
    let once = minus(terms, left, number);
    let is_then_below = less(terms, once, number);
    let is_within = terms.or(is_below, is_then_below);
    let [is_left_full, is_full] =
        [left, number].map(|own| terms.binary(Operator::LessSigned, own[1], Term::ZERO));
    terms.select(is_full, is_left_full, is_within)
}

/// What is left after `number`, halved so often, has been subtracted if it can be.
fn after_step(terms: &mut Terms, left: Wide, number: Wide, halvings: u32) -> Wide {
    let own = match halvings {
        0 => number,
        _ => shifted(terms, number, halvings),
    };
    let difference = minus(terms, left, own);
    let is_negative = terms.binary(Operator::LessSigned, difference[1], Term::ZERO);
    [0, 1].map(|word| terms.select(is_negative, left[word], difference[word]))
}

fn are_equal(terms: &mut Terms, a: Wide, b: Wide) -> Term {
    let [low, high] = [0, 1].map(|word| terms.binary(Operator::Equal, a[word], b[word]));
    terms.and(low, high)
}

/// One lap, from a head at which each word that laps change is a variable.
struct Lap {
    changed: Vec<Spot>,
    start: Frame,
    end: Frame,
}

struct Prover<'a> {
    runner: Runner<'a>,
    routine: &'a Routine,
    solver: Solver,
}

impl Prover<'_> {
    fn wide(&mut self, frame: &Frame, spots: [Spot; 2]) -> Wide {
        spots.map(|spot| self.runner.word_of(frame, spot))
    }

    /// The first time that any call comes to a loop's head. `None` if it may come from within a
    /// loop.
    fn arrival(&mut self, head: usize) -> Option<Frame> {
        let points = &self.routine.points;
        let before = predecessors(points);
        let mut leading = BTreeSet::new();
        let mut waiting: Vec<usize> = before[head]
            .iter()
            .copied()
            .filter(|&own| own < head)
            .collect();
        while let Some(position) = waiting.pop() {
            if leading.insert(position) {
                waiting.extend(&before[position]);
            }
        }
        let positions = &self.routine.loops[points[head].in_loop?].positions;
        let mut inner = positions.clone().skip(1).flat_map(|own| &before[own]);
        let is_plain = inner.all(|own| positions.contains(own))
            && leading.iter().all(|&own| points[own].in_loop.is_none());
        let start = is_plain.then(|| (0, self.runner.at_entry()))?;
        self.runner
            .run(self.routine, start, &|own| leading.contains(&own))
            .ok()?
            .remove(&head)
    }

    fn lap(&mut self, head: usize, first: &Frame) -> Option<Lap> {
        let points = &self.routine.points;
        let is_inside = |position: usize| points[position].in_loop == points[head].in_loop;
        let mut changed: Vec<Spot> = Vec::new();
        loop {
            let mut start = Frame {
                guard: Term::TRUE,
                ..first.clone()
            };
            for &spot in &changed {
                start.words.insert(spot, self.runner.anything(spot));
            }
            let mut stopped = self
                .runner
                .run(self.routine, (head, start.clone()), &is_inside)
                .ok()?;
            let end = stopped.remove(&head)?;
            stopped
                .keys()
                .all(|&own| own == usize::MAX || !is_inside(own))
                .then_some(())?;
            let count = changed.len();
            for (&spot, &word) in &end.words {
                if !changed.contains(&spot) && self.runner.word_of(&start, spot) != word {
                    changed.push(spot);
                }
            }
            if changed.len() == count {
                return Some(Lap {
                    changed,
                    start,
                    end,
                });
            }
        }
    }

    /// Values with which a lap comes round again. The word at `small` is small.
    fn valuation(&self, lap: &Lap, small: Option<Spot>, random: &mut Rng) -> Option<Valuation> {
        let terms = &self.runner.terms;
        let large = lap.changed.iter().filter(|&&spot| Some(spot) != small);
        let large: Vec<Term> = large.map(|spot| lap.start.words[spot]).collect();
        let mut tries = (0..dividing::SAMPLES).map(|_| {
            let mut valuation = Valuation::default();
            for variable in &terms.variables {
                let bits = if large.contains(variable) { 30 } else { 20 };
                valuation.push(terms, 1 << bits | random.u32(..1 << bits));
            }
            valuation
        });
        tries.find_map(|mut own| own.satisfies(terms, lap.end.guard).then_some(own))
    }

    /// What each word that laps change holds before and after one of them.
    fn sample(
        &mut self,
        lap: &Lap,
        small: Option<Spot>,
        random: &mut Rng,
    ) -> Option<Vec<(Spot, [u32; 2])>> {
        let mut valuation = self.valuation(lap, small, random)?;
        let terms = &self.runner.terms;
        let both = |&spot: &Spot| {
            let frames = [&lap.start, &lap.end];
            (
                spot,
                frames.map(|frame| valuation.value(terms, frame.words[&spot])),
            )
        };
        Some(lap.changed.iter().map(both).collect())
    }

    /// That a lap leads from `left` to `end` in so many steps. The solver cannot follow several at
    /// once, so each step starts from the lap's own words for it, as far as samples find those.
    fn steps(
        &mut self,
        lap: &Lap,
        [mut left, number]: [Wide; 2],
        end: Wide,
        count: u32,
    ) -> Vec<Term> {
        let mut random = Rng::with_seed(0);
        let samples = (0..dividing::SAMPLES).filter_map(|_| self.valuation(lap, None, &mut random));
        let mut samples: Vec<Valuation> = samples.collect();
        let terms = &mut self.runner.terms;
        let words = terms.cone(&end, |_| false);
        let mut claims = Vec::new();
        for step in 0..count {
            let expected = after_step(terms, left, number, step);
            let twin = |word: Term| {
                let is_alike = |&own: &Term| {
                    let mut all = samples.iter_mut();
                    all.all(|values| values.value(terms, own) == values.value(terms, word))
                };
                words.iter().copied().find(is_alike).unwrap_or(word)
            };
            left = if step + 1 == count {
                end
            } else {
                expected.map(twin)
            };
            claims.push(are_equal(terms, left, expected));
        }
        claims
    }

    /// The words of what is left and of the number, and how often a lap halves that.
    fn guess(&mut self, lap: &Lap) -> Option<([Spot; 2], [Spot; 2], u32)> {
        let mut random = Rng::with_seed(0);
        let pairs = |words: &[(Spot, [u32; 2])]| {
            let join = |low: [u32; 2], high: [u32; 2]| {
                [0, 1].map(|end| u64::from(high[end]) << 32 | u64::from(low[end]))
            };
            let with = |&(low, own): &(Spot, [u32; 2])| {
                words
                    .iter()
                    .map(move |&(high, theirs)| ([low, high], join(own, theirs)))
            };
            words
                .iter()
                .flat_map(with)
                .filter(|([low, high], _)| low != high)
                .collect::<Vec<_>>()
        };
        let halved = |(spots, [old, new]): ([Spot; 2], [u64; 2])| {
            (1..=MOST_HALVINGS)
                .find(|bits| old >> bits == new)
                .map(|bits| (spots, bits))
        };
        let some = pairs(&self.sample(lap, None, &mut random)?);
        let candidates: Vec<([Spot; 2], u32)> = some.into_iter().filter_map(halved).collect();
        candidates.into_iter().find_map(|(number, halvings)| {
            // With a small number, it is subtracted each time.
            let all = pairs(&self.sample(lap, Some(number[1]), &mut random)?);
            let (_, [first, _]) = all.iter().find(|(spots, _)| *spots == number)?;
            let total: u64 = (0..halvings).map(|bits| first >> bits).sum();
            let (left, _) = all
                .iter()
                .find(|(_, [old, new])| old.wrapping_sub(*new) == total)?;
            Some((*left, number, halvings))
        })
    }

    /// Whether all `given` show that `claim` holds.
    fn shows(&mut self, given: &[Term], claim: Term) -> bool {
        let terms = &mut self.runner.terms;
        let conditions = [&self.runner.axioms, given, &[terms.not(claim)]].concat();
        self.solver.allow(dividing::QUESTION);
        let answer = self.solver.satisfy(
            terms,
            &conditions,
            &mut Valuation::default(),
            dividing::QUESTION,
        );
        let answer = answer.map(drop);
        tracing::debug!(
            ?answer,
            steps = self.solver.statistics.steps,
            "can a claim fail?"
        );
        matches!(answer, Answer::Impossible)
    }

    fn prove(&mut self, head: usize) -> Option<Lemma> {
        let first = self.arrival(head)?;
        let lap = self.lap(head, &first)?;
        tracing::debug!(changed = ?lap.changed, "followed a lap");
        let (left, number, halvings) = self.guess(&lap)?;
        let [at_first, at_start, at_end] = [&first, &lap.start, &lap.end]
            .map(|frame| [left, number].map(|own| self.wide(frame, own)));
        let terms = &mut self.runner.terms;
        let is_zero = are_equal(terms, at_first[1], [Term::ZERO; 2]);
        let called = [first.guard, terms.not(is_zero)];
        let floors = [
            shifted(terms, at_first[1], QUOTIENT_BITS - 1),
            [terms.constant(4 * SLACK as u32), Term::ZERO],
        ];
        let [above_at_first, above_at_start, above_at_end] =
            [at_first, at_start, at_end].map(|[left, _]| {
                let [one, other] = floors.map(|floor| less(terms, left, floor));
                let is_below = terms.or(one, other);
                terms.not(is_below)
            });
        let halved = shifted(terms, at_start[1], halvings);
        let mut claims = vec![
            (
                called.to_vec(),
                is_below_twice(terms, at_first[0], at_first[1]),
            ),
            (called.to_vec(), above_at_first),
            (vec![lap.end.guard], are_equal(terms, at_end[1], halved)),
            (
                [&called[..], &[lap.end.guard, above_at_start]].concat(),
                above_at_end,
            ),
        ];
        let [wide_at_first, wide_at_start, wide_at_end] =
            [at_first, at_start, at_end].map(|[left, _]| terms.within(left[1], 1, u32::MAX));
        let steps = self.steps(&lap, at_start, at_end[0], halvings);
        claims.extend(steps.into_iter().map(|step| (vec![lap.end.guard], step)));
        let is_left_wide = self.shows(&called, wide_at_first)
            && self.shows(
                &[&called[..], &[lap.end.guard, wide_at_start]].concat(),
                wide_at_end,
            );
        let is_proved = claims
            .iter()
            .all(|(given, claim)| self.shows(given, *claim));
        let abi = self.runner.abi();
        let top = self
            .runner
            .word_of(&first, Spot::Register(abi.stack_pointer.0));
        let top = self.runner.terms.value(top).filter(|_| is_proved)?;
        let placed = |spot: Spot| match spot {
            Spot::Stack(address) => Spot::Stack(address.wrapping_sub(top)),
            register => register,
        };
        Some(Lemma {
            head: self.routine.points[head].address,
            most_laps: QUOTIENT_BITS / halvings + 1,
            is_left_wide,
            left: left.map(placed),
            number: number.map(placed),
        })
    }
}

/// The proofs so far, by the image and the loop's head. Each takes about half a second.
static PROVED: Mutex<BTreeMap<(String, Address), Option<Lemma>>> = Mutex::new(BTreeMap::new());

/// For the loop of `routine` whose head is at a position. `None` if there is no proof.
pub fn lemma(
    graph: &ImageGraph<'_>,
    routine: &Routine,
    head: usize,
    clock: Clock,
) -> Option<Lemma> {
    let key = (graph.image.digest.clone(), routine.points[head].address);
    let mut proved = PROVED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = proved.get(&key) {
        return known.clone();
    }
    // A context of its own keeps z3's answers the same, whichever function asks first.
    let prove = || {
        let mut prover = Prover {
            runner: Runner::new(graph),
            routine,
            solver: Solver::new(Limits::default(), clock),
        };
        prover.prove(head)
    };
    let lemma = in_fresh_thread(prove).ok().flatten();
    tracing::info!(?lemma, "a loop of long division");
    if !clock.has_run_out() {
        proved.insert(key, lemma.clone());
    }
    lemma
}
