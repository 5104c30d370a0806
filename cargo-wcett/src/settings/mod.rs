//! Takes `wcett.toml`; gives checked settings, and applies them to a platform and to a function.

mod hardware;
mod system;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use hardware::MemoryMap;
use system::StackSetting;
pub use system::{TaskSetting, TaskTimes};

use crate::analysis::effort::Limits;
use crate::build::{Call, Workspace, package_folder};
use crate::error::{Code, Error, Result, nearest};
use crate::hardware::platform::{CORES, Core, EnergyTable, Platform};
use crate::program::image::{Image, LoopBound, Signatures, Symbol, names_path};
use crate::program::stated::{Returns, Stated, may_call_lookalike};
use crate::program::subject::Subject;
use crate::system::files;

pub const FILE_NAME: &str = "wcett.toml";
const VERSION: u32 = 1;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    /// Read before the rest, since another version may have other keys.
    #[serde(rename = "version")]
    _version: Option<u32>,
    pub platform: Option<Spanned<String>>,
    chip: Option<Spanned<String>>,
    pub profile: Option<String>,
    pub features: Vec<String>,
    pub all_features: bool,
    pub no_default_features: bool,
    pub exact: bool,
    pub deny: Vec<Denied>,
    pub timeout: Option<Spanned<f64>>,
    pub jobs: Option<std::num::NonZeroUsize>,
    clock_hz: Option<Spanned<std::num::NonZeroU64>>,
    flash_wait_states: Option<Spanned<u8>>,
    peripheral_wait_states: Option<Spanned<u8>>,
    slow_multiplier: Option<Spanned<bool>>,
    write_buffer: Option<bool>,
    priority_bits: Option<Spanned<u8>>,
    pin_statics: Option<Spanned<Pinned>>,
    pub runner: Option<Spanned<Vec<String>>>,
    pub runner_repeats: Option<std::num::NonZeroU16>,
    pub runner_timeout: Option<Spanned<f64>>,
    memory: Option<Spanned<MemoryMap>>,
    limits: Option<Spanned<Limits>>,
    energy: Option<Spanned<EnergyTable>>,
    #[serde(rename = "loop")]
    loops: Vec<LoopSetting>,
    #[serde(rename = "routine")]
    routines: Vec<Spanned<RoutineSetting>>,
    #[serde(rename = "deadline")]
    pub deadlines: Vec<Spanned<DeadlineSetting>>,
    #[serde(rename = "task")]
    pub tasks: Vec<Spanned<TaskSetting>>,
    pub stack: Option<Spanned<StackSetting>>,
    /// Where these came from, for messages.
    #[serde(skip)]
    source: (PathBuf, String),
    /// The file's path from the workspace's root.
    #[serde(skip)]
    pub name: PathBuf,
}

/// A warning that can be made a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Denied {
    Panics,
    Preemption,
}

#[derive(Debug, Deserialize)]
#[serde(
    untagged,
    expecting = "expected \"all\", or a list of the names of statics"
)]
enum Pinned {
    One(String),
    Several(Vec<String>),
}

/// A deadline for a symbol without arguments.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeadlineSetting {
    pub symbol: String,
    pub cycles: Option<u64>,
    pub micros: Option<u64>,
    pub energy: Option<u64>,
    pub stack: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct LoopSetting {
    file: String,
    line: u32,
    bound: u32,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct RoutineSetting {
    name: String,
    cycles: u32,
    energy: Option<u32>,
    /// The size of a result that it writes to memory, or 0.
    result_bytes: Option<u16>,
}

/// The core with this name, or an error that lists them all.
pub fn core_named(name: &str, code: Code) -> Result<&'static Core> {
    Platform::core_named(name).ok_or_else(|| {
        let names: Vec<&str> = CORES.iter().map(|core| core.name).collect();
        let guess = nearest(name, names.iter().copied())
            .map_or(String::new(), |name| format!("did you mean `{name}`? "));
        Error::new(code, format!("there is no platform `{name}`"))
            .help(format!("{guess}the platforms are {}", names.join(", ")))
    })
}

/// For serde's "unknown field `x`, expected one of `a`, `b`": the nearest of those expected.
pub fn suggestion(message: &str) -> Option<String> {
    let mut quoted = message
        .strip_prefix("unknown ")?
        .split('`')
        .skip(1)
        .step_by(2);
    nearest(quoted.next()?, quoted).map(|word| format!("did you mean `{word}`?"))
}

pub fn is_duration(seconds: f64) -> bool {
    seconds > 0.0 && seconds <= 1e9
}

pub fn is_effort(effort: f64) -> bool {
    effort > 0.0 && effort <= 1e6
}

impl Settings {
    /// The one file that stands in or above the selected packages' folders, up to the workspace's
    /// root.
    pub fn find(call: &Call, workspace: &Workspace) -> Result<Self> {
        let root = &*workspace.root;
        let folders = workspace
            .packages
            .iter()
            .map(package_folder)
            .flat_map(|own| {
                own.ancestors()
                    .take_while(move |&folder| folder == own || folder.starts_with(root))
            });
        let has_file = |folder: &&Path| std::fs::symlink_metadata(folder.join(FILE_NAME)).is_ok();
        let folders: BTreeSet<&Path> = folders.chain([root]).filter(has_file).collect();
        let name = |folder: &Path| folder.strip_prefix(root).unwrap_or(folder).join(FILE_NAME);
        let conflict = |message: String| {
            Error::new(Code::BadSetting, message).help(format!(
                "one run has one {FILE_NAME}: keep one at the workspace's root, or else one in \
                 each member's folder, and check those members in turn with `-p`"
            ))
        };
        match Vec::from_iter(folders)[..] {
            [] => Ok(Self {
                source: (root.join(FILE_NAME), String::new()),
                name: name(root),
                ..Self::default()
            }),
            [folder] => {
                let mut marked = workspace
                    .packages
                    .iter()
                    .filter(|package| call.is_marked(package));
                match marked
                    .find(|package| folder != root && !package_folder(package).starts_with(folder))
                {
                    Some(other) => Err(conflict(format!(
                        "{} does not apply to `{}`, which is selected too",
                        name(folder).display(),
                        other.name
                    ))),
                    None => Self::load(folder.join(FILE_NAME), name(folder)),
                }
            }
            [first, second, ..] => Err(conflict(format!(
                "both {} and {} apply to the selected packages",
                name(first).display(),
                name(second).display()
            ))),
        }
    }

    /// The nearest file in or above `folder`, for an image that is already built.
    pub fn above(folder: &Path) -> Result<Self> {
        let mut paths = folder.ancestors().map(|folder| folder.join(FILE_NAME));
        match paths.find(|path| std::fs::symlink_metadata(path).is_ok()) {
            Some(path) => Self::load(path, FILE_NAME.into()),
            None => Ok(Self {
                source: (folder.join(FILE_NAME), String::new()),
                name: FILE_NAME.into(),
                ..Self::default()
            }),
        }
    }

    /// The line at which a setting starts.
    pub fn line_of<T>(&self, setting: &Spanned<T>) -> u32 {
        let before = self.source.1.bytes().take(setting.span().start);
        1 + before.filter(|&byte| byte == b'\n').count() as u32
    }

    /// What the file's own paths are relative to.
    pub fn folder(&self) -> &Path {
        self.source.0.parent().unwrap_or(Path::new(""))
    }

    fn load(path: PathBuf, name: PathBuf) -> Result<Self> {
        let text = files::read_text(&path, Code::BadSetting)?;
        let version = text
            .parse::<toml::Table>()
            .ok()
            .and_then(|table| table.get("version")?.as_integer());
        if let Some(version) = version.filter(|&version| version != i64::from(VERSION)) {
            return Err(Error::new(
                Code::BadSetting,
                format!(
                    "{FILE_NAME} has version {version}, and this cargo-wcett reads version \
                     {VERSION}"
                ),
            )
            .help("update cargo-wcett"));
        }
        let settings: Self = toml::from_str(&text).map_err(|problem: toml::de::Error| {
            let message = problem
                .message()
                .trim()
                .replace("unknown field", "unknown key")
                .replace("missing field", "missing key");
            let help = suggestion(&message).unwrap_or_else(|| {
                "the manual's page on commands and settings lists each key and its type".into()
            });
            Error::new(Code::BadSetting, format!("{FILE_NAME}: {message}"))
                .help(help)
                .at(&name, &text, problem.span().unwrap_or(0..0))
        })?;
        let settings = Self {
            source: (path, text),
            name,
            ..settings
        };
        settings.validate().map(|()| settings)
    }

    pub fn error<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) -> Error {
        Error::new(Code::BadSetting, format!("{FILE_NAME}: {message}")).at(
            &self.name,
            &self.source.1,
            at.span(),
        )
    }

    fn require<T>(
        &self,
        setting: &Option<Spanned<T>>,
        is_valid: impl Fn(&T) -> bool,
        message: &str,
    ) -> Result<()> {
        setting
            .as_ref()
            .filter(|setting| !is_valid(setting.get_ref()))
            .map_or(Ok(()), |setting| Err(self.error(setting, message)))
    }

    fn validate_deadlines(&self) -> Result<()> {
        for (index, setting) in self.deadlines.iter().enumerate() {
            let DeadlineSetting {
                symbol,
                cycles,
                micros,
                energy,
                stack,
            } = setting.get_ref();
            let is_same = |other: &Spanned<DeadlineSetting>| other.get_ref().symbol == *symbol;
            let problem = if cycles.is_some() && micros.is_some() {
                "give its deadline in `cycles` or in `micros`, not both"
            } else if cycles.or(*micros).or(*energy).or(*stack).is_none() {
                "it needs a limit, such as `cycles = 300`"
            } else if self.deadlines[..index].iter().any(is_same) {
                "it has a `[[deadline]]` already"
            } else {
                continue;
            };
            return Err(self.error(setting, format!("`{symbol}`: {problem}")));
        }
        Ok(())
    }

    fn validate(&self) -> Result<()> {
        self.core()?;
        self.chip()?;
        self.validate_memory()?;
        self.validate_deadlines()?;
        self.validate_system()?;
        self.require(
            &self.priority_bits,
            |bits| (2..=8).contains(bits),
            "a chip has 2 to 8 `priority_bits`",
        )?;
        for seconds in [&self.timeout, &self.runner_timeout] {
            self.require(
                seconds,
                |&seconds| is_duration(seconds),
                "a timeout must be a number of seconds above 0",
            )?;
        }
        self.require(
            &self.runner,
            |command| !command.is_empty(),
            "`runner` needs at least the name of a program",
        )?;
        self.require(
            &self.limits,
            |limits| is_effort(limits.effort),
            "`effort` must be above 0, and at most a million",
        )?;
        self.require(
            &self.limits,
            |limits| limits.depth <= 100_000 && limits.memory_mib <= 65_536,
            "`depth` may be at most 100000, and `memory_mib` 65536",
        )
    }

    pub fn core(&self) -> Result<Option<&'static Core>> {
        let core = |name: &Spanned<String>| {
            core_named(name.get_ref(), Code::BadSetting)
                .map_err(|error| error.at(&self.name, &self.source.1, name.span()))
        };
        self.platform.as_ref().map(core).transpose()
    }

    pub fn limits(&self) -> Limits {
        self.limits
            .as_ref()
            .map_or_else(Limits::default, |limits| *limits.get_ref())
    }

    /// `platform`, pricing energy.
    pub fn energy_platform(&self, platform: &Platform, function: &str) -> Result<Platform> {
        let Some(table) = &self.energy else {
            return Err(Error::new(
                Code::BadSetting,
                format!(
                    "`{function}` has a limit on energy, but {FILE_NAME} gives no energy costs"
                ),
            )
            .help(format!(
                "there are no default costs; add an `[energy]` table to {FILE_NAME}, with whole \
                 numbers for\n\
                 `alu`, `multiply`, `load`, `store`, `branch` and `skipped`"
            )));
        };
        if let Some(problem) = table
            .get_ref()
            .problem(platform.core.architecture.features())
        {
            return Err(self.error(table, problem));
        }
        Ok(Platform {
            energy: Some(table.get_ref().clone()),
            ..platform.clone()
        })
    }

    fn pinned_names(&self) -> &[String] {
        match self.pin_statics.as_ref().map(Spanned::get_ref) {
            Some(Pinned::One(name)) => std::slice::from_ref(name),
            Some(Pinned::Several(names)) => names,
            None => &[],
        }
    }

    /// The names in `pin_statics` and of routines that none of the images has.
    pub fn unused_names<'a>(&'a self, images: &[&Image]) -> Vec<&'a str> {
        let pinned = self.pinned_names().iter().filter(|name| *name != "all");
        let names = pinned.chain(self.routines.iter().map(|routine| &routine.get_ref().name));
        names
            .chain(self.stack_names())
            .filter(|name| {
                !images
                    .iter()
                    .flat_map(|image| &image.symbols)
                    .any(|symbol| names_path(name, &symbol.name))
            })
            .map(String::as_str)
            .collect()
    }

    /// Gives a function the pins, loop bounds and routine costs that the user states.
    pub fn apply(&self, subject: &mut Subject<'_>) -> Result<()> {
        let image = subject.image;
        let root = self.source.0.parent().unwrap_or(Path::new(""));
        let named = |name: &'_ str, is_code: bool| -> Vec<&Symbol> {
            image
                .symbols
                .iter()
                .filter(|symbol| symbol.is_code == is_code && names_path(name, &symbol.name))
                .collect()
        };
        for name in self.pinned_names() {
            if name == "all" {
                subject.pinned.extend(
                    image
                        .segments
                        .iter()
                        .filter(|segment| segment.writable)
                        .map(|segment| segment.region()),
                );
            } else {
                subject
                    .pinned
                    .extend(named(name, false).iter().map(|symbol| symbol.region));
            }
        }
        let mut signatures = None;
        for stated in &self.routines {
            let routine = stated.get_ref();
            let cost = if subject.platform.energy.is_some() {
                routine.energy
            } else {
                Some(routine.cycles)
            };
            for symbol in named(&routine.name, true)
                .iter()
                .filter(|symbol| symbol.region.origin != subject.marked.function)
            {
                let cost = cost.ok_or_else(|| {
                    self.error(
                        stated,
                        format!("`{}` needs an `energy` cost too", routine.name),
                    )
                })?;
                let returns = match routine.result_bytes {
                    Some(0) => Returns::Nothing,
                    Some(size) => Returns::InMemory(size.into(), None),
                    None => Returns::of(
                        signatures.get_or_insert_with(|| Signatures::new(image)),
                        symbol,
                        subject.abi(),
                    ),
                };
                let is_merged = may_call_lookalike(
                    subject.image,
                    subject.marked,
                    symbol.region.origin,
                    |name| names_path(&routine.name, name),
                );
                subject.stated.insert(
                    symbol.region.origin,
                    Stated {
                        cost: cost.into(),
                        returns,
                        is_merged,
                    },
                );
            }
        }
        let from_settings = self.loops.iter().map(|stated| LoopBound {
            file: stated.file.replace('\\', "/").into(),
            first_line: stated.line,
            is_setting: true,
            repeats: stated.bound,
            record: None,
        });
        // A file of the workspace is named in full, so that `src/lib.rs` cannot match a
        // dependency's.
        let in_full = |bound: LoopBound| LoopBound {
            file: Some(root.join(&bound.file))
                .filter(|path| path.is_file())
                .unwrap_or(bound.file),
            ..bound
        };
        subject.loop_bounds = image
            .loop_bounds()
            .into_iter()
            .chain(from_settings)
            .map(in_full)
            .collect();
        Ok(())
    }
}
