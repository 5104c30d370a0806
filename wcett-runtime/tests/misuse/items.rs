use wcett_runtime::{Input, deadline, loop_bound};

#[deadline(cycles = 10)]
struct NotAFunction;

#[deadline(cycles = 10)]
async fn is_no_misuse() {}

#[deadline(cycles = 10)]
fn generic<T>(_value: T) {}

#[deadline(cycles = 10)]
fn unbounded(_frame: &[u8]) {}

#[deadline(cycles = 10)]
fn anonymous(_source: impl Iterator<Item = u8>) {}

#[derive(Input)]
enum Empty {}

fn main() {
    loop_bound!(3, 1 + 1);
}
