//! Notes the calls that poll a marked `async fn`.

use super::state::{Phase, State};
use super::world::World;
use crate::hardware::ir::{Address, code_address};
use crate::hardware::platform::Region;
use crate::program::image::{POLL_FUNCTION, Signatures};
use crate::program::states::Poll;

impl World<'_> {
    /// Notes the future and the deadline, if the call of `entry` is a poll.
    pub fn note_poll(&mut self, entry: Address, state: &State) {
        let image = self.values.objects.image;
        if !image
            .names_at(entry)
            .any(|name| name.starts_with(POLL_FUNCTION))
        {
            return;
        }
        let [slots, harnesses] =
            [0, 1].map(|index| state.get(image.architecture.abi().arguments[index]).value);
        self.let_escape(slots);
        let slots = self.values.parts(slots);
        let floor = self.thread.stack.origin;
        let stack = Region::new(floor, self.stack_pointer(state).saturating_sub(floor));
        for slot in slots.iter().filter(|slot| slot.object().is_some()) {
            for harness in self.values.parts(harnesses).iter() {
                self.polls.insert(Poll {
                    harness: code_address(harness.range.least),
                    function: entry,
                    slot: slot.range.single(),
                    is_early: state.phase != Phase::Preemptible,
                    thread: self.thread.entry,
                    stack,
                });
            }
            if let Some(slot) = slot.range.single() {
                self.note_future(entry, slot, state);
            }
        }
    }

    /// A future on a stack shares its place with earlier locals, whose values are none of its own.
    fn note_future(&mut self, entry: Address, slot: Address, state: &State) {
        let objects = self.values.objects;
        if objects.stack_at(slot).is_none() {
            return;
        }
        let size = || Some(Signatures::new(objects.image).first_pointee(entry)?.size);
        let size = *self.future_sizes.entry(entry).or_insert_with(size);
        for word in (slot & !3..slot + size.unwrap_or(0)).step_by(4) {
            let value = self.word(state, word).value;
            let known = self.at_polls.entry((entry, word)).or_default();
            *known = self.values.join(*known, value);
        }
    }
}
