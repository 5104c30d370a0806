//! `cargo wcett stack`, and the stack of each marked function.

use super::evaluate::Task;
use super::firmware::{Shipped, handler_name};
use super::loading::Loaded;
use super::output::{Console, Outputs};
use super::scope::Scope;
use super::session::{Function, Session};
use super::{Options, exit_code};
use crate::analysis::search::{Deepest, deepest};
use crate::analysis::stack::{Depth, Firmware, Knowledge, Root, depth_of};
use crate::error::{Code, Error, Result};
use crate::program::image::StackRoom;
use crate::program::states::Interrupts;
use crate::program::subject::Subject;
use crate::report::{Locator, StackReport, WholeStack};
use crate::settings::FILE_NAME;
use crate::system::invariants::in_fresh_thread;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub outputs: Outputs,
}

pub fn run(arguments: &Arguments, options: &Options, console: &Console) -> Result<u8> {
    let session = Session::open_for(Scope::Stack, options, &console.shell)?;
    let mut report = session.report(Vec::new());
    // No figure here is a time.
    report.assumptions.clear();
    report.black_box = false;
    report.stack = Shipped::of(&session).map(Shipped::stack).transpose()?;
    console.report(&report, &arguments.outputs.output)?;
    Ok(exit_code(report.verdict()))
}

impl Shipped<'_> {
    fn room(&self) -> Result<StackRoom> {
        let Session {
            settings, platform, ..
        } = self.session;
        let stated = settings
            .stack
            .as_ref()
            .and_then(|own| own.get_ref().available);
        let stated = stated.map(|bytes| StackRoom {
            bytes,
            assumed_floor: None,
        });
        stated.or(self.image.stack_room(platform)).ok_or_else(|| {
            let message = format!(
                "the image does not tell how much RAM lies below its stack at {:#x}",
                self.vectors.stack_top
            );
            Error::new(Code::BadSetting, message)
                .help(format!("state it in {FILE_NAME}:\n[stack]\navailable = …"))
        })
    }

    pub fn stack(self) -> Result<StackReport> {
        let Self { session, image, .. } = self;
        session.shell.progress("the stack");
        let statements = &session.settings.statements(image)?;
        let room = self.room()?;
        let find = || {
            let firmware = Firmware {
                knowledge: Knowledge {
                    image,
                    frames: session.images[self.index].frames(),
                    statements,
                    is_whole_program: true,
                    is_left_out: &|_| false,
                    findings: None,
                },
                platform: &session.platform,
                vectors: self.vectors,
                system: self.system,
                rank: &|interrupts: Option<&Interrupts>| self.ranks(interrupts),
            };
            firmware.nesting(room.bytes.into())
        };
        let nesting = in_fresh_thread(find)??;
        let name = |root: &Root| match root.vector {
            None => "main".into(),
            // One routine may take both the exceptions and the interrupts.
            Some(own) if self.system.traps().is_some() && self.system.faults.contains(&own) => {
                "any exception".into()
            }
            Some(_) => handler_name(image, root.entry),
        };
        let whole = WholeStack {
            image,
            locator: &Locator::new(image, &session.root),
            names: nesting.roots.iter().map(name).collect(),
            nesting: &nesting,
            room,
            stated: session.settings.stack_assumptions(),
        };
        Ok(whole.report())
    }
}

impl Session<'_> {
    /// What the code alone says of a function's stack, and what a search adds if it has a limit.
    pub fn stack_of(
        &self,
        function: &Function,
        subject: &Subject<'_>,
        task: &Task,
    ) -> Result<(Depth, Deepest)> {
        let loaded: &Loaded = &self.images[function.image];
        let statements = &self.settings.statements(&loaded.image)?;
        let depth = in_fresh_thread(|| {
            let knowledge = Knowledge {
                image: subject.image,
                frames: loaded.frames(),
                statements,
                is_whole_program: subject.image.vectors.is_some(),
                is_left_out: &|entry| subject.is_panic(entry),
                findings: subject.states.of_whole_program(),
            };
            depth_of(knowledge, function.marked.function)
        })?;
        let Some(limit) = function.marked.stack else {
            return Ok((depth, Deepest::default()));
        };
        let goal = self.goal(None, task);
        let found = deepest(subject, &goal, limit, depth.bytes.ok(), self.clock())?;
        Ok((depth, found))
    }
}
