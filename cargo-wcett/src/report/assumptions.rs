//! Says what one function's figures rest on, beyond the platform's table.

use std::collections::BTreeSet;

use super::Case;
use crate::analysis::unroll::Clock;
use crate::program::states::Premise;

pub const SOUND_PROGRAM: &str = "that the program is sound, and that only it and the devices \
     that it gives their addresses write its statics";
pub const EARLY_PRIORITIES: &str = "that each handler's priority is set before it first runs, and that a store which sets one priority keeps the others in its word";

fn premise(premise: &Premise) -> String {
    match premise {
        Premise::Surveyed => SOUND_PROGRAM.into(),
        Premise::Library(name) => format!("that the indices of {name}'s buffers are within them"),
        Premise::LoggerNeverBlocks => "that no debugger has put RTT in its blocking mode".into(),
        Premise::AtRest => "that what a critical section guards is not borrowed at entry".into(),
        Premise::Priorities => EARLY_PRIORITIES.into(),
        Premise::SetUp => "that the statics which `setup` uses are as it leaves them".into(),
    }
}

impl Case<'_, '_> {
    fn clock(&self, clock: Clock) -> String {
        let timer = self
            .subject
            .clocks()
            .map_or("the timer", |counters| counters.timer.name);
        match clock {
            Clock::CycleCounter => "that the cycle counter runs".into(),
            Clock::Timer { divider: 1 } => format!("that {timer} runs on the core's clock"),
            Clock::Timer { divider } => {
                format!("that {timer} runs, and ticks at least every {divider} cycles")
            }
        }
    }

    pub(super) fn assumptions(&self) -> Vec<String> {
        let subject = self.subject;
        let reliance = &self.result.reliance;
        let image = subject.image;
        let mnemonic =
            |&address: &u32| Some(image.architecture.mnemonic(address, image.word(address)?));
        let mnemonics: Vec<String> = reliance
            .assumed_instructions
            .iter()
            .filter_map(mnemonic)
            .collect::<BTreeSet<String>>()
            .into_iter()
            .collect();
        let lacking = (!mnemonics.is_empty() && !self.result.is_black_box).then(|| {
            format!(
                "timings for {}, which the real {} lacks",
                mnemonics.join(", "),
                subject.platform.core.family
            )
        });
        let loops = reliance
            .loop_bounds
            .iter()
            .filter_map(|&index| subject.loop_bounds.get(index))
            .map(|bound| {
                format!(
                    "the loop at {} repeats at most {} times",
                    self.locator.place(&bound.file, bound.first_line, 0),
                    bound.repeats
                )
            });
        let routines = reliance.stated_routines.iter().filter_map(|address| {
            Some(format!(
                "`{}` takes at most {} and writes no memory but its result",
                subject.image.name_of(*address),
                self.amount(subject.stated.get(address)?.cost)
            ))
        });
        let pinned = reliance.pinned_statics.iter().map(|&address| {
            format!(
                "the static {} has its initial value",
                subject.image.name_of(address)
            )
        });
        let division = reliance
            .division_returns
            .then(|| "the compiler's routine for 64-bit division returns".to_owned());
        let soundness = reliance.stays_within_objects.then(|| {
            "that no access leaves its object or is misaligned, as in all safe Rust".to_owned()
        });
        let lists = reliance
            .lists
            .iter()
            .map(|name| format!("that the lists of {name} have no cycle"));
        lacking
            .into_iter()
            .chain(reliance.premises.iter().map(premise))
            .chain(lists)
            .chain(reliance.clocks.iter().map(|&clock| self.clock(clock)))
            .chain(division)
            .chain(soundness)
            .chain(loops)
            .chain(routines)
            .chain(pinned.collect::<BTreeSet<String>>())
            .collect()
    }
}
