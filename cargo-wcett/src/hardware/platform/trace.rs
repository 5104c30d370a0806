//! Prices a recorded path, with the tables that time every function.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{Cost, Memory, MemoryKind, Pipeline, Platform, Situation};
use crate::hardware::ir::{Address, Condition, Flow, Instruction, Mode};

/// A key within so many letters of a known one is taken for a slip.
const MOST_SLIPS: usize = 2;

/// A timed stretch, from one read of the cycle counter to the next. docs/commands.md has the
/// format.
#[derive(Deserialize)]
pub struct Trace {
    platform: String,
    code: Place,
    #[serde(default)]
    flash_wait_states: u8,
    write_buffer: Option<bool>,
    steps: Vec<String>,
    #[serde(flatten)]
    others: BTreeMap<String, IgnoredAny>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Place {
    Flash,
    Sram,
    /// RAM on the bus of flash.
    Gpram,
    /// The core's own registers.
    Ppb,
    Bitband,
}

struct Step {
    address: Address,
    word: u32,
    size: usize,
    is_skipped: bool,
    /// With the access's position in its word.
    access: Option<(Place, u32)>,
}

impl Place {
    fn memory(self, platform: &Platform) -> Memory {
        let (kind, address) = match self {
            Self::Flash => (MemoryKind::Code, platform.code.origin),
            Self::Sram => (MemoryKind::Ram, platform.ram.origin),
            Self::Gpram => (MemoryKind::Ram, platform.code.origin),
            Self::Ppb => (MemoryKind::Device, super::cortex_m::PRIVATE_BUS.0.origin),
            Self::Bitband => (MemoryKind::Device, super::cortex_m::RAM_BIT_BAND.0.origin),
        };
        platform.memory_at(kind, address)
    }
}

impl Step {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace().peekable();
        let address = Address::from_str_radix(words.next()?, 16).ok()?;
        let bytes = hex::decode(words.next()?).ok()?;
        let mut word = [0; 4];
        word.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        let is_skipped = words.next_if_eq(&"skip").is_some();
        let access = match words.next() {
            Some(written) => {
                let (name, position) = written.split_once('+').unwrap_or((written, "0"));
                let place = serde_json::from_value(name.into()).ok()?;
                Some((place, position.parse().ok().filter(|&own| own < 4)?))
            }
            None => None,
        };
        words.next().is_none().then_some(Self {
            address,
            word: u32::from_le_bytes(word),
            size: bytes.len(),
            is_skipped,
            access,
        })
    }

    /// What is amiss if this is a run of `instruction`, and `next` comes after it.
    fn problem(&self, instruction: &Instruction, next: Option<&Self>) -> Option<&'static str> {
        let onward = match instruction.flow {
            _ if self.is_skipped => Some(instruction.next()),
            Flow::Next => Some(instruction.next()),
            Flow::Jump(target) | Flow::Call(target) => Some(target),
            _ => None,
        };
        let needs_memory = instruction.accesses_memory() && !self.is_skipped;
        Some(if usize::from(instruction.size) != self.size {
            "its bytes are not those of one instruction"
        } else if instruction.flow == Flow::Unknown && !self.is_skipped {
            "it is an unknown instruction"
        } else if self.is_skipped && instruction.condition == Condition::Always {
            "it is skipped, but has no condition"
        } else if needs_memory && self.access.is_none() {
            "it does not say which memory it accesses"
        } else if next
            .zip(onward)
            .is_some_and(|(next, onward)| next.address != onward)
        {
            "the next step does not follow from it"
        } else {
            return None;
        })
    }
}

impl Trace {
    fn platform(&self) -> Result<Platform, String> {
        let core = Platform::core_named(&self.platform);
        let core = core.ok_or_else(|| format!("there is no platform `{}`", self.platform))?;
        if core.family != "Cortex-M" {
            return Err(format!(
                "a trace cannot describe the memory of {}",
                core.name
            ));
        }
        Ok(Platform {
            flash_wait_states: self.flash_wait_states.into(),
            write_buffer: self.write_buffer.unwrap_or(true),
            ..Platform::new(core)
        })
    }

    /// The most that all steps but the first can take, for any operands. Otherwise, why not.
    pub fn bound(&self) -> Result<Cost, String> {
        // Other keys are a recorder's own, but a slip in one of these would lower the bound.
        for known in ["flash_wait_states", "write_buffer"] {
            let is_slip = |key: &&String| strsim::levenshtein(key, known) <= MOST_SLIPS;
            if let Some(key) = self.others.keys().find(is_slip) {
                return Err(format!("it has the key `{key}`; did you mean `{known}`?"));
            }
        }
        let platform = &self.platform()?;
        let parse = |text: &String| {
            Step::parse(text).ok_or_else(|| {
                format!("`{text}` is not `ADDRESS BYTES [skip] [MEMORY[+MISALIGNMENT]]`")
            })
        };
        let steps: Vec<Step> = self.steps.iter().map(parse).collect::<Result<_, _>>()?;
        if steps.is_empty() {
            return Err("it has no steps".into());
        }
        let mut path = Path {
            platform,
            fetched_from: self.code.memory(platform),
            pipeline: Pipeline::AFTER_JUMP,
            mode: 0,
        };
        let mut bound = 0;
        for (index, step) in steps.iter().enumerate() {
            let cost = path.take(step, steps.get(index + 1));
            let cost = cost.map_err(|why| format!("step `{}`: {why}", self.steps[index]))?;
            // The count starts with the first step's data. What that step is credited for
            // overlapping with the second, or owes for it, falls within the count.
            bound += match index {
                0 => cost - path.alone(step),
                _ => cost,
            };
        }
        Ok(bound.max(0) as Cost)
    }
}

struct Path<'p> {
    platform: &'p Platform,
    fetched_from: Memory,
    pipeline: Pipeline,
    mode: Mode,
}

impl Path<'_> {
    /// The cost of a first step, if no known instruction follows it.
    fn alone(&self, step: &Step) -> i64 {
        let mut fresh = Path {
            pipeline: Pipeline::AFTER_JUMP,
            mode: 0,
            ..*self
        };
        fresh.take(step, None).unwrap_or(0)
    }

    fn take(&mut self, step: &Step, next: Option<&Step>) -> Result<i64, &'static str> {
        let set = self.platform.core.architecture;
        if !step.address.is_multiple_of(set.alignment()) {
            return Err("no instruction can start at its address");
        }
        let instruction = &set.decode(step.address, step.word, self.mode);
        step.problem(instruction, next).map_or(Ok(()), Err)?;
        let following = next.filter(|next| next.address == instruction.next());
        // All ones are no instruction, so nothing is credited for overlapping with it.
        let word = following.map_or(u32::MAX, |next| next.word);
        let price = self.platform.price(&Situation {
            instruction,
            next: &set.decode(instruction.next(), word, instruction.mode),
            pipeline: self.pipeline,
            fetched_from: self.fetched_from,
        });
        (self.pipeline, self.mode) = match step.is_skipped || instruction.flow == Flow::Next {
            true => (price.onward, instruction.mode),
            false => (price.at_target, 0),
        };
        if step.is_skipped {
            return Ok(price.skipped.into());
        }
        let mut cost = price.executed + price.spread();
        if let Some((place, position)) = step.access {
            let memory = place.memory(self.platform);
            cost += price.due_in(memory);
            for (direction, access) in instruction.ops.iter().filter_map(|op| op.access()) {
                cost += self
                    .platform
                    .access_cost(memory, direction, access.size, position);
            }
        }
        Ok(cost.into())
    }
}
