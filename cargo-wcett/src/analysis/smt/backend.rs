//! The two ways in which z3 is asked.
//!
//! For values it gets one formula, turned straight into clauses: that measured two to five times
//! faster than its default strategy, and than its incremental solver. For cores it keeps one
//! incremental solver, in which conjuncts are assumptions, since one graph's paths ask about the
//! same conjuncts again and again.

use rustc_hash::FxHashMap;
use z3::ast::Bool;
use z3::{Params, SatResult, StatisticsValue, Tactic};

use super::answer::{Answer, Values};
use super::part::Part;
use super::translate::Translator;
use crate::analysis::effort::Clock;
use crate::analysis::term::{Term, Terms};

pub struct Backend {
    solver: z3::Solver,
    has_floats: bool,
    translator: Translator,
    /// For each conjunct, a literal that implies it.
    switches: FxHashMap<Term, Bool>,
    /// z3's count of steps when the last question was put.
    before: u64,
}

impl Backend {
    /// Work that z3 does but does not count.
    pub const STEPS_FOR_A_CALL: u64 = 5_000;
    /// The least that z3 spends on one word operation, in steps and in memory.
    pub const STEPS_FOR_A_TERM: u64 = 60;
    pub const BYTES_FOR_A_TERM: u64 = 16_000;

    fn new(solver: z3::Solver, has_floats: bool) -> Self {
        Self {
            solver,
            has_floats,
            translator: Translator::default(),
            switches: FxHashMap::default(),
            before: 0,
        }
    }

    pub fn for_values(has_floats: bool) -> Self {
        static FLOATS_ARE_SET_UP: std::sync::Once = std::sync::Once::new();
        // Results that IEEE 754 leaves open are never used, and must not become uninterpreted
        // functions.
        FLOATS_ARE_SET_UP.call_once(|| z3::set_global_param("rewriter.hi_fp_unspecified", "true"));
        let floats: &[&str] = if has_floats {
            &["propagate-values", "fpa2bv", "simplify"]
        } else {
            &[]
        };
        let steps = floats.iter().chain(&["bit-blast", "sat"]);
        Self::new(
            steps
                .fold(Tactic::new("simplify"), |earlier, step| {
                    earlier.and_then(&Tactic::new(step))
                })
                .solver(),
            has_floats,
        )
    }

    pub fn for_cores(has_floats: bool) -> Self {
        Self::new(
            z3::Solver::new_for_logic(if has_floats { "QF_FPBV" } else { "QF_BV" })
                .unwrap_or_default(),
            has_floats,
        )
    }

    /// Whether most of what this solver holds belongs to `part` too. Anything else only slows it
    /// down.
    pub fn suits(&self, part: &Part) -> bool {
        let shared = part
            .cone
            .iter()
            .filter(|&&term| self.translator.knows(term))
            .count();
        self.has_floats == part.has_floats && 2 * shared + 40 >= self.translator.count()
    }

    fn count(&self) -> u64 {
        match self.solver.get_statistics().value("rlimit count") {
            Some(StatisticsValue::UInt(steps)) => steps.into(),
            Some(StatisticsValue::Double(steps)) => steps as u64,
            None => 0,
        }
    }

    /// Of the last question. z3 4.8 keeps only 32 bits of its count.
    pub fn steps(&self) -> u64 {
        (self.count().wrapping_sub(self.before) as u32).into()
    }

    fn prepare(
        &mut self,
        terms: &Terms,
        part: &Part,
        most: u64,
        clock: Clock,
        mut parameters: Params,
    ) {
        parameters.set_u32("rlimit", most.clamp(1, u32::MAX.into()) as u32);
        parameters.set_bool("ctrl_c", false);
        if let Some(seconds) = clock.seconds_left() {
            parameters.set_u32("timeout", (seconds * 1e3).clamp(1.0, 4e9) as u32);
        }
        self.solver.set_params(&parameters);
        self.before = self.count();
        part.cone
            .iter()
            .for_each(|&term| self.translator.add(terms, term, &self.solver));
    }

    /// Values for the part's variables.
    pub fn values(
        &mut self,
        terms: &Terms,
        part: &Part,
        most: u64,
        clock: Clock,
    ) -> Answer<Values> {
        self.prepare(terms, part, most, clock, Params::new());
        part.conjuncts
            .iter()
            .for_each(|&conjunct| self.solver.assert(self.translator.condition(conjunct)));
        let values = |model: z3::Model| {
            let value = |&variable: &u32| {
                Some(
                    model
                        .eval(
                            &self.translator.word(terms.variables[variable as usize], 32),
                            true,
                        )?
                        .as_u64()? as u32,
                )
            };
            part.variables.iter().map(value).collect()
        };
        match self.solver.check() {
            SatResult::Sat => self
                .solver
                .get_model()
                .and_then(values)
                .map_or(Answer::Unknown, Answer::Possible),
            SatResult::Unsat => Answer::Impossible,
            SatResult::Unknown => Answer::Unknown,
        }
    }

    /// Some of `conjuncts` that cannot hold together, if z3 finds any.
    pub fn core(
        &mut self,
        terms: &Terms,
        part: &Part,
        conjuncts: &[Term],
        most: u64,
        clock: Clock,
    ) -> Answer<Vec<Term>> {
        let mut parameters = Params::new();
        parameters.set_bool("core.minimize", true);
        self.prepare(terms, part, most, clock, parameters);
        let mut switch = |&conjunct: &Term| {
            let switch = self.switches.entry(conjunct).or_insert_with(|| {
                let switch = Bool::new_const(format!("s{}", conjunct.0));
                self.solver
                    .assert(switch.implies(self.translator.condition(conjunct)));
                switch
            });
            switch.clone()
        };
        let switches: Vec<Bool> = conjuncts.iter().map(&mut switch).collect();
        match self.solver.check_assumptions(&switches) {
            SatResult::Unsat => {
                let core = self.solver.get_unsat_core();
                Answer::Possible(
                    conjuncts
                        .iter()
                        .zip(&switches)
                        .filter(|(_, switch)| core.contains(switch))
                        .map(|(&conjunct, _)| conjunct)
                        .collect(),
                )
            }
            SatResult::Sat => Answer::Impossible,
            SatResult::Unknown => Answer::Unknown,
        }
    }
}
