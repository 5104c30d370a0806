//! Each figure is worked by hand from the toy's table.

use std::rc::Rc;

use super::result::Claim;
use super::{ExitKind, Obstacle, Unrolled, Unrolling, audit};
use crate::analysis::effort::{Clock, Limits, unrolling};
use crate::analysis::sim::Fault;
use crate::analysis::smt::Solver;
use crate::analysis::term::{Facts, Term, Valuation};
use crate::analysis::toy::{self, Program, input};
use crate::hardware::ir::Operator;
use crate::hardware::platform::Cost;

fn unroll_with(program: &Program, limits: Limits) -> Unrolled {
    let subject = program.subject();
    let mut solver = Solver::new(limits, Clock::default());
    solver.allow(unrolling::ESSENTIAL.at(&limits));
    let unrolling = Unrolling {
        keeps_claims: true,
        ..Unrolling::new(&subject, limits)
    };
    unrolling
        .run(&mut solver)
        .ok()
        .expect("no address is looked at")
}

fn valuation(program: &Program, unrolled: &Unrolled, a: u8, b: u8) -> Valuation {
    unrolled
        .variables
        .valuation(&unrolled.terms, &program.subject(), &input(a, b))
}

fn audit_all(program: &Program, unrolled: &Unrolled) -> Result<(), String> {
    let subject = program.subject();
    program
        .every_run()
        .into_iter()
        .try_for_each(|(input, run)| {
            audit(
                unrolled,
                &mut unrolled
                    .variables
                    .valuation(&unrolled.terms, &subject, &input),
                &run,
            )
        })
}

fn audited(program: &Program) -> Unrolled {
    let unrolled = unroll_with(program, Limits::default());
    assert_eq!(audit_all(program, &unrolled), Ok(()));
    unrolled
}

/// The cost of every path of the graph, from the shortest up.
fn path_costs(unrolled: &Unrolled) -> Vec<Cost> {
    let graph = unrolled.graph.as_ref().unwrap();
    let mut costs: Vec<Vec<Cost>> = vec![Vec::new(); graph.vertices.len()];
    costs[0].push(0);
    for (arc, edge) in graph.dag.arcs.iter().zip(&graph.edges) {
        let extended: Vec<Cost> = costs[arc.from]
            .iter()
            .map(|cost| cost + edge.cost)
            .collect();
        costs[arc.to].extend(extended);
    }
    let mut whole = costs.pop().unwrap();
    whole.sort_unstable();
    whole
}

fn costs_of(source: &str) -> Vec<Cost> {
    path_costs(&audited(&Program::new(source)))
}

const CHOICE: &str = "less t a 10; zero t .end; slow 30; .end: go link";

#[test]
fn a_branch_gives_two_paths() {
    assert_eq!(costs_of(CHOICE), [3, 33]);
}

#[test]
fn a_branch_that_a_range_decides_gives_one() {
    assert_eq!(
        costs_of("and a a 7; less t a 10; zero t .end; slow 30; .end: go link"),
        [34]
    );
}

#[test]
fn paths_merge_so_that_the_graph_grows_with_the_code() {
    let choice = |bit: u32| format!("and t a {}; zero t .{bit}; slow 5; .{bit}: ", 1 << bit);
    let unrolled = audited(&Program::new(
        &((0..8).map(choice).collect::<String>() + "go link"),
    ));
    assert_eq!(path_costs(&unrolled).len(), 256);
    assert!(unrolled.graph.unwrap().edges.len() <= 3 * 8 + 2);
}

#[test]
fn a_loop_is_unrolled_as_far_as_any_input_takes_it() {
    // Three bits make at most three laps, of 3 cycles each.
    assert_eq!(
        costs_of("and t a 7; .top: zero t .end; shift t t 1; jump .top; .end: go link"),
        [3, 6, 9, 12]
    );
}

#[test]
fn a_loop_that_only_a_device_ends_stops_unrolling() {
    let program = Program::new("high t 16384; .top: load u t 0; zero u .top; go link");
    let unrolled = unroll_with(
        &program,
        Limits {
            iterations: 200,
            ..Limits::default()
        },
    );
    assert!(matches!(
        unrolled.stop.unwrap().obstacle,
        Obstacle::Loop { .. }
    ));
    assert!(unrolled.graph.is_none());
}

#[test]
fn endless_recursion_stops_unrolling() {
    let unrolled = unroll_with(
        &Program::new("call function; go link"),
        Limits {
            depth: 20,
            ..Limits::default()
        },
    );
    assert_eq!(
        unrolled.stop.unwrap().obstacle,
        Obstacle::Recursion { depth: 20 }
    );
}

#[test]
fn each_way_out_has_the_guard_of_its_inputs() {
    let program = Program::new(
        "xor t a 1; zero t .panics; xor t a 2; zero t .traps; xor t a 3; zero t .wild; go link;
         .traps: trap; .wild: high t 256; load t t 0; go link; .panics: call panic",
    );
    let unrolled = audited(&program);
    let exits = |a: u8| unrolled.exits_of(&mut valuation(&program, &unrolled, a, 0));
    assert_eq!(exits(0), []);
    assert_eq!(exits(1), [ExitKind::Panic]);
    assert_eq!(exits(2), [ExitKind::Fault(Fault::UnknownInstruction)]);
    assert_eq!(exits(3), [ExitKind::Fault(Fault::WildAccess)]);
    assert_eq!(path_costs(&unrolled), [7]);
}

#[test]
fn a_computed_jump_goes_to_each_of_its_targets() {
    let table = ".table: slow 10; slow 20; slow 40; go link";
    assert_eq!(
        costs_of(&format!("and t a 12; add t t .table; go t; {table}")),
        [4, 44, 64, 74]
    );
}

#[test]
fn a_load_sees_a_store_to_an_address_that_the_input_chooses() {
    // It clears a byte, sets that or the next, and is slow if the first is set.
    let program = Program::new(
        "high v 1; set u 0; store u v 0; and t a 1; mix t v; set u 1; store u t 0;
         load u v 0; zero u .end; slow 50; .end: go link",
    );
    let unrolled = audited(&program);
    let graph = unrolled.graph.as_ref().unwrap();
    let cost = |a: u8| {
        graph.cost(
            &graph
                .walk(&unrolled.terms, &mut valuation(&program, &unrolled, a, 0))
                .unwrap(),
        )
    };
    assert_eq!([cost(0), cost(1)], [61, 11]);
}

#[test]
fn a_price_depends_on_the_path_until_paths_meet() {
    assert_eq!(
        costs_of("high t 1; load u t 0; load u t 1; go link"),
        [1 + 2 + 1 + 1]
    );
    // The last load follows one on the longer path only, so it is charged 2 on both.
    assert_eq!(
        costs_of("high t 1; zero a .last; load u t 0; .last: load u t 1; go link"),
        [5, 7]
    );
}

#[test]
fn a_price_depends_on_the_memory_of_code_and_data() {
    assert_eq!(
        path_costs(&audited(&Program::at(toy::IN_RAM, CHOICE))),
        [6, 36]
    );
    assert_eq!(
        costs_of("high t 16384; load u t 0; go link"),
        [1 + 2 + 3 + 1]
    );
}

#[test]
fn a_price_depends_on_the_ranges_of_operands() {
    assert_eq!(costs_of("divide a b; go link"), [1 + 8 + 1]);
    assert_eq!(costs_of("and a a 7; divide a b; go link"), [1 + 1 + 3 + 1]);
}

#[test]
fn random_programs_pass_the_audit() {
    for seed in 0..60 {
        let source = toy::random::program(seed);
        let program = Program::new(&source);
        let unrolled = unroll_with(&program, Limits::default());
        assert!(
            unrolled.stop.is_none() && unrolled.is_predictable,
            "{source}"
        );
        assert_eq!(audit_all(&program, &unrolled), Ok(()), "{source}");
    }
}

#[test]
fn the_audit_finds_each_kind_of_false_claim() {
    let program = Program::new(CHOICE);
    let complaint = |spoil: &dyn Fn(&mut Unrolled)| {
        let mut unrolled = audited(&program);
        spoil(&mut unrolled);
        audit_all(&program, &unrolled).unwrap_err()
    };
    let spoil_edges = |spoil: fn(&mut super::Edge)| {
        complaint(&|unrolled| {
            Rc::get_mut(unrolled.graph.as_mut().unwrap())
                .unwrap()
                .edges
                .iter_mut()
                .for_each(spoil)
        })
    };
    assert!(spoil_edges(|edge| edge.cost = edge.cost.min(29)).contains("can cost 33"));
    assert!(spoil_edges(|edge| edge.trace += 4).contains("other instructions"));
    assert!(spoil_edges(|edge| edge.condition = Term::TRUE).contains("2 edges are open"));
    assert!(complaint(&|unrolled| unrolled.returns = Term::FALSE).contains("a run ends Returned"));
    let false_fact = |unrolled: &mut Unrolled| {
        let is_small =
            unrolled
                .terms
                .with_constant(Operator::LessUnsigned, unrolled.terms.variables[0], 200);
        let mut facts = Facts::default();
        facts.assume(&unrolled.terms, is_small, true);
        unrolled.claims.push(Claim {
            guard: Term::TRUE,
            facts,
            address: 0,
        });
    };
    assert!(complaint(&false_fact).contains("outside the fact"));
}

#[test]
fn the_graph_of_an_image_has_what_its_code_can_call() {
    let program = Program::new(
        "call first; go link; first: zero a .out; call second; .out: go link; second: go link; \
         unused: go link",
    );
    let subject = program.subject();
    let routines = subject.graph().routines_from([subject.marked.function]);
    let names: Vec<String> = routines
        .keys()
        .map(|&entry| program.image.name_of(entry))
        .collect();
    assert_eq!(names, ["function", "first", "second"]);
}
