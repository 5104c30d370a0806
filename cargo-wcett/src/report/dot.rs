//! A function's graphs in Graphviz's DOT language.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::Locator;
use crate::analysis::unroll::Graph;
use crate::build::mir::Body;
use crate::hardware::ir::{Address, Flow};
use crate::program::flow::Routine;
use crate::program::subject::Subject;

/// A string of left-aligned lines.
fn label<S: AsRef<str>>(lines: impl IntoIterator<Item = S>) -> String {
    let escaped = |line: S| {
        line.as_ref()
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
            .replace(char::is_control, " ")
            + "\\l"
    };
    format!("\"{}\"", lines.into_iter().map(escaped).collect::<String>())
}

fn graph(name: &str, body: &str) -> String {
    format!(
        "digraph {{\n  label={}; labelloc=t;\n  node [shape=box, fontname=monospace];\n{body}}}\n",
        label([name])
    )
}

pub fn mir(name: &str, body: &Body) -> String {
    let mut text = String::new();
    let heads = body.loop_heads();
    for block in &body.blocks {
        let title = format!(
            "bb{}{}",
            block.number,
            if heads.contains(&block.number) {
                " (loop)"
            } else {
                ""
            }
        );
        let _ = writeln!(
            text,
            "  bb{} [label={}];",
            block.number,
            label([&title].into_iter().chain(&block.statements))
        );
        for (condition, to) in &block.successors {
            let _ = writeln!(
                text,
                "  bb{} -> bb{to} [label={}];",
                block.number,
                label([condition])
            );
        }
    }
    graph(name, &text)
}

/// A cluster for each routine. Calls are dashed.
pub fn machine(
    subject: &Subject<'_>,
    locator: &Locator<'_>,
    routines: &BTreeMap<Address, Routine>,
) -> String {
    let mut text = String::new();
    let mut calls = String::new();
    let image = subject.image;
    for (entry, routine) in routines {
        let _ = writeln!(
            text,
            "  subgraph cluster_{entry:x} {{\n    label={};",
            label([image.name_of(*entry)])
        );
        for block in routine.blocks() {
            let node = format!("b{entry:x}_{}", block.positions[0]);
            let points = block
                .positions
                .iter()
                .map(|&position| &routine.points[position]);
            let mut lines: Vec<String> = points
                .clone()
                .find_map(|point| locator.users_place(&[point.address]))
                .map(|(place, _)| place.to_string())
                .into_iter()
                .collect();
            for point in points {
                let Some(instruction) = point.instruction() else {
                    lines.push(image.name_of(point.address));
                    continue;
                };
                let mut line = format!(
                    "{:08x}  {}",
                    point.address,
                    image.disassemble(point.address)
                );
                if let Flow::Call(target) = instruction.flow {
                    line += &format!("  ({})", image.name_of(target));
                    calls.extend(
                        routines
                            .contains_key(&target)
                            .then(|| format!("  {node} -> b{target:x}_0 [style=dashed];\n")),
                    );
                }
                lines.push(line);
            }
            let _ = writeln!(text, "    {node} [label={}];", label(lines));
            text.extend(
                block
                    .successors
                    .iter()
                    .map(|to| format!("    {node} -> b{entry:x}_{to};\n")),
            );
        }
        text += "  }\n";
    }
    graph(&subject.marked.name, &(text + &calls))
}

/// Each edge has its worst cost and its weight variable. The structurally longest path is bold.
pub fn unrolled(subject: &Subject<'_>, locator: &Locator<'_>, unrolled: &Graph) -> String {
    let mut text = String::new();
    let dag = &unrolled.dag;
    let longest = dag
        .longest(
            &unrolled
                .edges
                .iter()
                .map(|edge| edge.cost as f64)
                .collect::<Vec<f64>>(),
        )
        .map_or(Vec::new(), |(_, path)| path);
    for (number, vertex) in unrolled.vertices.iter().enumerate() {
        let place = || {
            locator.users_place(&[vertex.address]).map_or_else(
                || subject.image.name_of(vertex.address),
                |(place, _)| place.to_string(),
            )
        };
        let name = if number == 0 {
            "entry".into()
        } else if number == dag.sink() {
            "return".into()
        } else {
            place()
        };
        let _ = writeln!(text, "  n{number} [label={}];", label([name]));
    }
    for (number, (arc, edge)) in dag.arcs.iter().zip(&unrolled.edges).enumerate() {
        let style = if longest.binary_search(&number).is_ok() {
            ", style=bold"
        } else {
            ""
        };
        let _ = writeln!(
            text,
            "  n{} -> n{} [label=\"{} (w{})\"{style}];",
            arc.from, arc.to, edge.cost, arc.weight
        );
    }
    graph(&subject.marked.name, &text)
}
