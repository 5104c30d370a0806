//! Splits paths finely only where a loop needs that to end.
//!
//! A float is printed with a factor from a table, and only the factor for its own exponent shows
//! that a loop over the product ends. To follow all the rest for each exponent would take too long.
//! So a first walk, the *sketch*, gives up the paths that go round and round. Its results for the
//! others are as true as any, and cover most paths of the second walk.

use super::budget::Legs;
use super::machine::Refusal;
use super::results::LOST;
use super::step::Cursor;
use super::walk::{Pass, Walker};
use crate::hardware::platform::Cost;

impl Walker<'_> {
    /// As `longest_from`.
    pub fn longest_after_sketch(&mut self, start: Cursor) -> Result<Option<Cost>, Refusal> {
        let machine = &mut self.stepper.machine;
        machine.splits_flags = true;
        machine.state.symbols.tries_values = true;
        self.blurring.keeps_sizes = true;
        self.pass = Pass::Sketch;
        self.budget.legs = Legs::Short;
        let sketched = self.longest_from(start, Vec::new())?;
        if sketched < Some(LOST) {
            return Ok(sketched);
        }
        self.results.forget_lost();
        self.blurring.forget();
        self.stepper.machine.splits_scales = true;
        self.pass = Pass::AfterSketch;
        self.budget.legs = Legs::Long;
        self.longest_from(start, Vec::new())
    }
}
