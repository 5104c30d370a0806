// The host program. It answers each line of its input with one line of output, all of them numbers.
//
// `scripts CASE` gives runs that keep to the stated bounds, with `;` between them: the count, then
// the device reads. `judge CASE COUNT READ..` gives how many reads came before a loop went past its
// bound, or nothing if none did.

use support::{Devices, Ending, Temper};

/// How many runs to invent for a case.
const TRIES: u32 = 96;
/// How many of the busiest to keep, and how many of the rest.
const KEPT_OF_EACH: usize = 8;

fn pick(choices: [u32; 4], seed: &mut u32) -> u32 {
    choices[(support::random(seed) >> 30) as usize]
}

fn scripts(case: fn(u8)) -> String {
    let mut seed = 0x9E37_79B9;
    let mut runs = Vec::new();
    for _ in 0..TRIES {
        let temper = Temper {
            noise: pick([0, 0, 1, 4], &mut seed),
            hesitation: pick([0, 0, 4, 11], &mut seed),
            again: pick([0, 0, 2, 8], &mut seed),
            busy: pick([16, 16, 8, 0], &mut seed),
        };
        let any_count = support::random(&mut seed);
        let count = pick([255, 255, any_count, any_count], &mut seed) as u8;
        // A seed of its own, which must not be 0.
        let devices = Devices::Invented { temper, seed: support::random(&mut seed).rotate_left(7) | 1 };
        let run = support::run(case, count, devices);
        if run.ending == Ending::Returned {
            runs.push((count, run));
        }
    }
    let (_, candidates) = runs.split_at_mut_checked(KEPT_OF_EACH).unwrap_or_default();
    candidates.sort_by_key(|(_, run)| std::cmp::Reverse(run.reads.len() + run.writes));
    runs.truncate(2 * KEPT_OF_EACH);
    let line = |(count, run): &(u8, support::Run)| {
        run.reads.iter().fold(count.to_string(), |line, read| line + " " + &read.to_string())
    };
    runs.iter().map(line).collect::<Vec<String>>().join(";")
}

fn judge(case: fn(u8), count: u8, script: &[u32]) -> String {
    let run = support::run(case, count, Devices::Scripted(script.to_vec()));
    if run.ending == Ending::Overran { run.reads.len().to_string() } else { String::new() }
}

fn main() {
    for line in std::io::stdin().lines() {
        let line = line.expect("the input is text");
        let mut words = line.split_whitespace();
        let command = words.next().expect("a line has a command");
        let name = words.next().expect("a line names a case");
        let (_, case) = *CASES.iter().find(|(known, _)| *known == name).expect("the case exists");
        let numbers: Vec<u32> = words.map(|word| word.parse().expect("a number")).collect();
        match (command, &numbers[..]) {
            ("scripts", []) => println!("{}", scripts(case)),
            ("judge", [count, script @ ..]) => println!("{}", judge(case, *count as u8, script)),
            _ => panic!("cannot answer `{line}`"),
        }
    }
}
