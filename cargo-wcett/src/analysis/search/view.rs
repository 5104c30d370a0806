//! The part of the graph that lies on paths above some cost, and the longest way on from each of
//! its vertices. It knows costs alone, and nothing of which paths an input can take.

use rustc_hash::FxHashMap;

use crate::analysis::unroll::Graph;
use crate::hardware::platform::Cost;

/// No input's path costs more than `cost` from some vertex to `end`. It has been proved.
#[derive(Clone, Copy)]
pub struct Cap {
    pub end: usize,
    pub cost: Cost,
}

/// By the vertex that each starts from. No two overlap.
pub type Caps = FxHashMap<usize, Cap>;

/// A part of the graph with one way in and one way out: every path from `from` comes to `to`.
/// The ways within one are legs in their turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Leg {
    pub from: usize,
    pub to: usize,
}

impl Leg {
    pub fn whole(graph: &Graph) -> Self {
        Self {
            from: 0,
            to: graph.dag.sink(),
        }
    }
}

/// An edge that a view keeps.
#[derive(Clone, Copy)]
pub struct Way {
    pub edge: usize,
    pub to: usize,
    /// Its own cost, and that of the longest way on from its end.
    pub longest: Cost,
}

pub struct View<'g> {
    pub graph: &'g Graph,
    caps: &'g Caps,
    extent: Leg,
    /// By edge, from the first edge of the extent.
    is_kept: Vec<bool>,
    /// By vertex, from the first of the extent.
    longest: Vec<Option<Cost>>,
    /// Likewise: the nearest vertex that every way on leads to.
    meeting: Vec<usize>,
    /// No input that takes an edge that was left out costs more.
    pub left_out: Cost,
}

impl<'g> View<'g> {
    /// Keeps every path across `extent` on which an input may cost more than `floor`.
    pub fn new(graph: &'g Graph, caps: &'g Caps, extent: Leg, floor: Cost) -> Self {
        let edges = graph.dag.outgoing(extent.from).start..graph.dag.outgoing(extent.to).start;
        let is_kept = vec![true; edges.len()];
        let mut view = Self {
            graph,
            caps,
            extent,
            is_kept,
            longest: Vec::new(),
            meeting: Vec::new(),
            left_out: 0,
        };
        view.measure();
        for (index, through) in view.longest_through_edges().into_iter().enumerate() {
            if through <= floor {
                view.is_kept[index] = false;
                view.left_out = view.left_out.max(through);
            }
        }
        view.measure();
        view
    }

    /// No input costs more across the extent, whether or not its path is kept.
    pub fn ceiling(&self) -> Cost {
        match self.longest(self.extent.from) {
            Some(longest) => longest.max(self.left_out),
            None => self.left_out,
        }
    }

    /// The most that an input can cost on kept edges from `vertex` on. `None` if no way is left.
    pub fn longest(&self, vertex: usize) -> Option<Cost> {
        self.longest[vertex - self.extent.from]
    }

    pub fn meeting(&self, vertex: usize) -> usize {
        self.meeting[vertex - self.extent.from]
    }

    pub fn ways(&self, vertex: usize) -> impl Iterator<Item = Way> {
        let first_edge = self.graph.dag.outgoing(self.extent.from).start;
        let kept = self
            .graph
            .dag
            .outgoing(vertex)
            .filter(move |edge| self.is_kept[edge - first_edge]);
        kept.filter_map(|edge| {
            let to = self.graph.dag.arcs[edge].to;
            let longest = self.graph.edges[edge].cost + self.longest(to)?;
            Some(Way { edge, to, longest })
        })
    }

    /// The longest way on from `vertex`, were there no cap at it.
    pub fn uncapped(&self, vertex: usize) -> Option<Cost> {
        self.ways(vertex).map(|way| way.longest).max()
    }

    /// What the cap at `vertex` takes off the longest way on.
    pub fn discount(&self, vertex: usize) -> Cost {
        let both = self.uncapped(vertex).zip(self.longest(vertex));
        both.map_or(0, |(uncapped, longest)| uncapped - longest)
    }

    /// Cuts `whole` at every vertex that all its paths pass. What a cap shortens stays one leg.
    pub fn legs(&self, whole: Leg) -> Vec<Leg> {
        let mut legs = Vec::new();
        let mut from = whole.from;
        while from < whole.to {
            let to = if self.discount(from) > 0 {
                self.caps[&from].end
            } else {
                self.meeting(from)
            };
            legs.push(Leg { from, to });
            from = to;
        }
        assert_eq!(from, whole.to, "every path of a leg comes to its end");
        legs
    }

    /// Fills in `longest` and `meeting`. Edges lead to later vertices, so one pass backwards does.
    fn measure(&mut self) {
        let Leg {
            from: first,
            to: last,
        } = self.extent;
        self.longest = vec![None; last - first + 1];
        self.meeting = vec![last; last - first + 1];
        self.longest[last - first] = Some(0);
        for vertex in (first..last).rev() {
            let Some(uncapped) = self.uncapped(vertex) else {
                continue;
            };
            let capped = self
                .caps
                .get(&vertex)
                .and_then(|cap| Some(cap.cost + self.longest(cap.end)?));
            self.longest[vertex - first] =
                Some(capped.map_or(uncapped, |capped| capped.min(uncapped)));
            let ends = self.ways(vertex).map(|way| way.to);
            let meeting = ends.reduce(|one, other| self.first_common(one, other));
            self.meeting[vertex - first] = meeting.expect("the vertex has a way on");
        }
    }

    /// The nearest vertex that every way on from both leads to.
    fn first_common(&self, mut one: usize, mut other: usize) -> usize {
        while one != other {
            if one < other {
                one = self.meeting(one);
            } else {
                other = self.meeting(other);
            }
        }
        one
    }

    /// For each edge of the extent in turn, the most that an input that takes it can cost.
    fn longest_through_edges(&self) -> Vec<Cost> {
        let Leg {
            from: first,
            to: last,
        } = self.extent;
        let after = |vertex: usize| self.longest(vertex).expect("no edge is left out yet");
        let mut before: Vec<Cost> = vec![0; last - first + 1];
        // The cap that the vertex lies under, with its cost counted from the first vertex.
        let mut overhead: Option<Cap> = None;
        let mut through_edges = Vec::new();
        for vertex in first..last {
            if let Some(cap) = overhead.take_if(|cap| cap.end == vertex) {
                before[vertex - first] = before[vertex - first].min(cap.cost);
            }
            let so_far = before[vertex - first];
            if let Some(&cap) = self.caps.get(&vertex) {
                assert!(overhead.is_none(), "caps do not overlap");
                overhead = Some(Cap {
                    cost: so_far + cap.cost,
                    ..cap
                });
            }
            for edge in self.graph.dag.outgoing(vertex) {
                let to = self.graph.dag.arcs[edge].to;
                let at_end = so_far + self.graph.edges[edge].cost;
                before[to - first] = before[to - first].max(at_end);
                let through = at_end + after(to);
                through_edges
                    .push(overhead.map_or(through, |cap| through.min(cap.cost + after(cap.end))));
            }
        }
        through_edges
    }
}
