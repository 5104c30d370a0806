//! Picks the firmware that is looked at as a whole, and finds its tasks among its vectors.

use toml::Spanned;

use super::compiled::Found;
use super::session::Session;
use super::symbols;
use crate::error::{Code, Error, Result};
use crate::hardware::arch::System;
use crate::hardware::ir::Address;
use crate::program::image::{Image, Marked, Role, Vectors};
use crate::program::ranks::{Rank, Ranks};
use crate::program::states::Interrupts;
use crate::settings::{Settings, TaskSetting};

/// For a build that makes no firmware.
pub fn absent() -> Error {
    let message = "the stack and the schedule are those of firmware, and none is selected";
    Error::new(Code::BadArgument, message).help(
        "select a `no_std` binary with `-p`, `--bin` or `--example`, or give one with `--elf`",
    )
}

fn handler(image: &Image, settings: &Settings, task: &Spanned<TaskSetting>) -> Result<Address> {
    let name = &task.get_ref().handler;
    let named = symbols::functions_named(image, name);
    if named.is_empty() {
        return Err(symbols::missing(&[image], settings, task, name));
    }
    let vectors = image.vectors.as_ref().expect("`prepare` has seen to it");
    let is_own = |entry: &Address| {
        vectors.handlers.iter().any(|(_, own)| own == entry) && !vectors.is_default(*entry)
    };
    let entries = named.iter().map(|symbol| symbol.region.origin);
    entries.clone().find(is_own).ok_or_else(|| {
        let own = vectors
            .handlers
            .iter()
            .map(|(_, entry)| entry)
            .filter(|own| is_own(own));
        let names: Vec<String> = own.map(|&entry| handler_name(image, entry)).collect();
        let what = match entries.clone().any(|own| vectors.is_default(own)) {
            true => "has only the default handler",
            false => "is not in the vector table",
        };
        let help = match names.is_empty() {
            true => "the firmware has no handler of its own".into(),
            false => format!("the firmware's handlers are {}", names.join(", ")),
        };
        settings.error(task, format!("`{name}` {what}")).help(help)
    })
}

/// As the vector table has it, where the function has several names.
pub fn handler_name(image: &Image, entry: Address) -> String {
    let is_default = image
        .vectors
        .as_ref()
        .is_some_and(|own| own.is_default(entry));
    let order = |name: &&str| {
        (
            name.contains("::"),
            is_default && !name.contains("Default"),
            name.len(),
        )
    };
    image
        .names_at(entry)
        .min_by_key(order)
        .map_or_else(|| image.name_of(entry), str::to_owned)
}

/// Sees to it that there is one firmware, and has the handler of each task timed in it.
pub fn prepare(found: &mut [Found], session: &Session<'_>) -> Result<()> {
    let names: Vec<String> = found.iter().filter_map(|own| own.shipped.clone()).collect();
    if names.len() > 1 {
        let message = format!(
            "the stack and the schedule are those of one firmware, and {} are selected",
            names.len()
        );
        return Err(Error::new(Code::BadArgument, message)
            .help(format!("choose one with `--bin`: {}", names.join(", "))));
    }
    let mut shipped = found.iter_mut().filter(|own| own.shipped.is_some());
    let Found {
        image, functions, ..
    } = shipped.next().ok_or_else(absent)?;
    if image.vectors.is_none() {
        let message = format!(
            "`{}` has no vector table that a {} can start from",
            names[0], session.platform.core.name
        );
        return Err(Error::new(Code::BadImage, message).help(
            "link it with its start-up code and linker script: a Cortex-M's, or riscv-rt's for one \
             core; for one function, use `#[deadline(stack = N)]`",
        ));
    }
    let settings = &session.settings;
    if let Some(task) = settings.tasks.first()
        && image.architecture.traps().is_some()
    {
        let message = format!(
            "{} has no schedule, since the order of its interrupts is up to the chip's controller",
            session.platform.core.name
        );
        let help = "take out each `[[task]]`, and give its handler a `#[deadline]`";
        return Err(settings.error(task, message).help(help));
    }
    for (index, task) in settings.tasks.iter().enumerate() {
        let name = &task.get_ref().handler;
        let marked = Marked {
            name: name.clone(),
            file: settings.name.display().to_string(),
            line: settings.line_of(task),
            column: 1,
            cycles: Some(settings.times_of(task)?.deadline),
            function: handler(image, settings, task)?,
            role: Role::Symbol(name.clone()),
            task: Some(index),
            ..Marked::default()
        };
        functions.extend(session.scope.has_tasks(settings).then_some((marked, None)));
    }
    Ok(())
}

/// The firmware as it ships.
#[derive(Clone, Copy)]
pub struct Shipped<'s> {
    pub session: &'s Session<'s>,
    pub index: usize,
    pub image: &'s Image,
    pub vectors: &'s Vectors,
    pub system: &'s System,
}

impl<'s> Shipped<'s> {
    /// `None` unless the session looks at the whole firmware.
    pub fn of(session: &'s Session<'s>) -> Option<Self> {
        let index = session.firmware?;
        let image = &session.images[index].image;
        Some(Self {
            session,
            index,
            image,
            vectors: image.vectors.as_ref()?,
            system: image.architecture.system()?,
        })
    }

    /// A task's entry among the vectors.
    pub fn vector_of(
        &self,
        task: &Spanned<TaskSetting>,
        interrupts: Option<&Interrupts>,
    ) -> Result<usize> {
        let settings = &self.session.settings;
        let entry = handler(self.image, settings, task)?;
        let own = self
            .vectors
            .handlers
            .iter()
            .filter(|&&(_, own)| own == entry);
        let mut numbers: Vec<usize> = own.map(|&(number, _)| number).collect();
        if numbers.len() > 1 {
            numbers.retain(|number| interrupts.is_some_and(|own| own.enabled.contains(number)));
        }
        match numbers[..] {
            [only] => Ok(only),
            _ => {
                let message = format!(
                    "`{}` shares its code with another vector, so the two cannot be told apart",
                    task.get_ref().handler
                );
                Err(settings
                    .error(task, message)
                    .help("make the two differ, as with `black_box(line!())` in one"))
            }
        }
    }

    /// The priorities that start-up shows, and those that the tasks state.
    pub fn ranks(&self, interrupts: Option<&Interrupts>) -> Result<Ranks> {
        let settings = &self.session.settings;
        let mut ranks = Ranks::new(self.system, &self.session.platform, interrupts);
        let mut shown: Vec<(&Spanned<TaskSetting>, Rank)> = Vec::new();
        let mut needs_scale = false;
        for task in &settings.tasks {
            let vector = self.vector_of(task, interrupts)?;
            match (ranks.of(vector), task.get_ref().priority) {
                (Some(rank), _) => shown.push((task, rank)),
                (None, Some(stated)) => {
                    ranks.state(vector, stated);
                    needs_scale = true;
                }
                (None, None) => {}
            }
        }
        // Beside the firmware's own, stated numbers need only be in the same order.
        let number = |&(task, rank): &(&Spanned<TaskSetting>, Rank)| {
            task.get_ref().priority.map_or(ranks.shown(rank), u32::from)
        };
        for own @ &(task, rank) in shown.iter().filter(|own| number(own) != ranks.shown(own.1)) {
            let TaskSetting { handler, .. } = task.get_ref();
            let differs = |other: &&(_, Rank)| {
                number(own).cmp(&number(other)) != rank.number.cmp(&other.1.number)
            };
            let beside = match shown.iter().find(differs) {
                Some((other, rank)) => {
                    format!(", and `{}` {}", other.get_ref().handler, ranks.shown(*rank))
                }
                None if needs_scale || shown.len() == 1 => String::new(),
                None => continue,
            };
            let message = format!(
                "`priority = {}` contradicts the firmware, which gives `{handler}` {}{beside}",
                number(own),
                ranks.shown(rank)
            );
            return Err(settings.error(task, message).help("take it out: it is needed only where start-up does not show it; greater is more urgent"));
        }
        Ok(ranks)
    }
}
