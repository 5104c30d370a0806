//! Bounds each call of a compiler's routine by itself, for any arguments in their ranges.
//!
//! The question leaves out how the arguments were computed, so it covers more inputs than there
//! are, and is small. Like calls ask the same one, which the solver answers once.

use super::bracket::{CostBracket, RegretBracket};
use super::regret::{Regrets, as_slack};
use super::view::{Cap, Caps, Leg, View};
use crate::analysis::smt::Solver;
use crate::analysis::term::Valuation;
use crate::analysis::unroll::{Graph, HelperSpan, Unrolled};
use crate::hardware::platform::Cost;

/// The cost of the graph's longest path, with each capped call at its cap.
pub fn longest_path(graph: &Graph, caps: &Caps) -> Cost {
    View::new(graph, caps, Leg::whole(graph), 0).ceiling()
}

/// `steps` is the most for one question.
pub fn cap_helpers(
    solver: &mut Solver,
    unrolled: &mut Unrolled,
    graph: &Graph,
    bracket: &mut CostBracket,
    steps: u64,
) {
    for span in graph.helper_spans() {
        let Some(cost) = worst_of_call(solver, unrolled, graph, span, steps) else {
            continue;
        };
        let cap = bracket.caps.entry(span.first).or_insert(Cap {
            end: span.last,
            cost,
        });
        cap.cost = cap.cost.min(cost);
    }
    bracket.lower_bound_to(
        longest_path(graph, &bracket.caps),
        "caps on the compiler's routines",
    );
}

/// `None` if the call costs nothing, as it may with a limit on energy.
fn worst_of_call(
    solver: &mut Solver,
    unrolled: &mut Unrolled,
    graph: &Graph,
    span: HelperSpan,
    steps: u64,
) -> Option<Cost> {
    let no_caps = Caps::default();
    let extent = Leg {
        from: span.first,
        to: span.last,
    };
    let view = View::new(graph, &no_caps, extent, 0);
    let longest = view.longest(span.first)?;
    let legs = view.legs(extent);
    let mut regrets = Regrets::new(view);
    let call = &unrolled.helper_calls[span.call];
    let terms = &mut unrolled.terms;
    let unknown = RegretBracket {
        proved: 0,
        allowed: as_slack(longest),
    };
    let least = unknown.narrowed(0, |slack| {
        let regret = regrets.of_legs(terms, &legs, slack);
        let (mut excerpt, roots) =
            terms.excerpt(&[regret.is_within, regret.value], call.mark, &call.facts);
        let answer = solver.aside(|solver| {
            solver.satisfy(&mut excerpt, &[roots[0]], &mut Valuation::default(), steps)
        });
        answer.map(|mut valuation| valuation.value(&excerpt, roots[1]))
    });
    Some(longest - Cost::from(least.proved))
}
