//! What every command starts with: the settings, the platform, the build, and the marked functions.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::Options;
use super::choice::choose_core;
use crate::analysis::cache::Pieces;
use crate::analysis::effort::Limits;
use crate::analysis::sim::describe;
use crate::build::mir;
use crate::build::{self, Artifact, Built, Call, Elves, Plan, Toolchain, Unchecked, Workspace};
use crate::error::{Code, Error, Result, nearest};
use crate::hardware::platform::{Cost, Platform};
use crate::program::image::{ENTRY_PREFIX, Image, Marked};
use crate::program::subject::Subject;
use crate::report::text;
use crate::settings::Settings;
use crate::system::files;
use crate::system::shell::Shell;

/// Enough for the reports of a few recent runs to replay. Each has a twin beside it.
const KEPT_IMAGES: usize = 32;

pub struct Function {
    pub marked: Marked,
    /// Indices into the session's images and artifacts.
    pub image: usize,
    /// The crate that it is written in, and the one that its image is linked from.
    artifact: usize,
    linked_from: usize,
}

pub struct Session<'a> {
    pub options: &'a Options,
    pub shell: &'a Shell,
    pub workspace: Arc<Workspace>,
    pub settings: Settings,
    pub platform: Platform,
    pub plan: Plan,
    pub built: Built,
    pub images: Vec<(Image, OnceLock<Pieces>)>,
    artifacts: Vec<Artifact>,
    /// By name.
    pub functions: Vec<Function>,
    pub not_checked: Vec<Unchecked>,
}

fn no_marked_function(message: String, help: impl Into<String>) -> Error {
    Error::new(Code::NoMarkedFunction, message).help(help)
}

/// The flags, then the setting, then `release`.
fn profile(options: &Options, settings: &Settings) -> Result<String> {
    match (options.cargo.profile.as_deref(), options.cargo.release) {
        (None | Some("release"), true) => Ok("release".into()),
        (Some(other), true) => Err(Error::new(
            Code::BadArgument,
            format!("`--release` contradicts `--profile {other}`"),
        )),
        (flag, false) => Ok(flag
            .or(settings.profile.as_deref())
            .unwrap_or("release")
            .into()),
    }
}

fn resolve(options: &Options, shell: &Shell) -> Result<(Plan, Settings, Platform)> {
    let mut call = Call::new(&options.cargo, shell)?;
    // Each of these waits for another program.
    let (workspace, active) = std::thread::scope(|scope| {
        let active = scope.spawn(|| Toolchain::active_root(&call));
        (Workspace::load(&call), active.join().ok().flatten())
    });
    let workspace = Arc::new(workspace?);
    let settings = Settings::find(&call, &workspace)?;
    if !call.options.chooses_features() {
        call.options.features = settings.features.clone();
        call.options.all_features = settings.all_features;
        call.options.no_default_features = settings.no_default_features;
    }
    let profile = profile(options, &settings)?;
    let platform = settings.platform(choose_core(options, &settings, &call, shell)?)?;
    if !workspace
        .packages
        .iter()
        .any(|package| call.is_marked(package))
    {
        let help = "add wcett-runtime to `[dependencies]`, and put `#[deadline(cycles = N)]` on a \
             function;\n\
             in a workspace, select its package with `-p` or `--workspace`; for an example, pass \
             `--example`";
        let message = "no selected package depends on wcett-runtime, so no function has a deadline";
        return Err(no_marked_function(message.into(), help));
    }
    let plan = Plan::resolve(
        call,
        workspace,
        active.as_deref(),
        platform.core.target,
        profile,
        shell,
    )?;
    Ok((plan, settings, platform))
}

impl<'a> Session<'a> {
    pub fn open(options: &'a Options, shell: &'a Shell) -> Result<Self> {
        let (plan, settings, platform) = resolve(options, shell)?;
        let (linked, built) = build::build(&plan, &platform, shell)?;
        let (artifacts, elves): (Vec<Artifact>, Vec<Option<Elves>>) = linked
            .into_iter()
            .map(|linked| (linked.artifact, linked.elves))
            .unzip();
        let mut session = Self {
            options,
            shell,
            workspace: plan.workspace.clone(),
            settings,
            platform,
            plan,
            built,
            images: Vec::new(),
            artifacts,
            functions: Vec::new(),
            not_checked: Vec::new(),
        };
        for (artifact, elves) in elves.into_iter().enumerate() {
            elves.map_or(Ok(()), |elves| session.add_image(artifact, elves))?;
        }
        session.name_functions();
        let checked = session
            .functions
            .iter()
            .map(|function| (&function.marked, &session.artifacts[function.artifact]));
        session.not_checked =
            build::find_unchecked(&session.plan, &session.artifacts, &Vec::from_iter(checked));
        for name in session.settings.unused_names(
            &session
                .images
                .iter()
                .map(|(image, _)| image)
                .collect::<Vec<&Image>>(),
        ) {
            shell.note(&format!(
                "wcett.toml names `{name}`, which is not in the linked code; it may be misspelt, \
                 unused or inlined"
            ));
        }
        Ok(session)
    }

    /// Gives the image a path, named by its contents so that a report's stays as it was, whatever
    /// is built later.
    fn save_image(&self, image: &mut Image, crate_name: &str, twin: Option<&[u8]>) -> Result<()> {
        let folder = self.workspace.folder().join("images");
        image.path = folder.join(format!("{crate_name}-{}.elf", image.digest));
        let twins_path = image.path.with_extension("elf.twin");
        let holds =
            |path: &Path, contents: &[u8]| std::fs::read(path).is_ok_and(|saved| saved == contents);
        match twin {
            Some(twin) if holds(&twins_path, twin) => {}
            Some(twin) => files::write_atomically(&twins_path, twin)?,
            None => _ = std::fs::remove_file(&twins_path),
        }
        if !holds(&image.path, &image.file) {
            files::write_atomically(&image.path, &image.file)?;
            files::prune(&folder, 2 * KEPT_IMAGES);
            ["cache", "inputs"]
                .iter()
                .for_each(|name| files::prune(&self.workspace.folder().join(name), 4096));
        }
        Ok(())
    }

    fn add_image(&mut self, own: usize, elves: Elves) -> Result<()> {
        let artifact = &self.artifacts[own];
        let Some(mut image) = Image::parse(&artifact.path, elves.timed, &self.platform)? else {
            return Ok(());
        };
        self.save_image(&mut image, &artifact.crate_name, elves.twin.as_deref().ok())?;
        match elves.twin {
            Ok(twin) => image.attach_twin(twin)?,
            Err(reason) => self.shell.note(&format!(
                "`{}` does not build with debug information, so its lines, the types of its \
                 statics and its stated loop bounds are not known: {reason}",
                artifact.crate_name
            )),
        }
        for marked in describe(&image, &self.platform)? {
            // A harness's symbol tells its crate, which its path does not: crates can share a name.
            let symbols: Vec<&str> = image
                .names_at(marked.entry)
                .filter(|name| name.starts_with(ENTRY_PREFIX))
                .collect();
            if symbols.is_empty() {
                let message = format!(
                    "the harness of `{}` has no symbol in {}",
                    marked.name,
                    image.path.display()
                );
                return Err(Error::new(Code::BadImage, message)
                    .help("look for a linker flag that drops symbols"));
            }
            let owns = |artifact: &Artifact| {
                symbols
                    .iter()
                    .any(|symbol| artifact.invocation.owns_harness(symbol))
            };
            // The image also holds the harnesses of dependencies, which are checked only if they
            // are selected.
            let Some(artifact) = self.artifacts.iter().position(owns) else {
                continue;
            };
            if elves
                .harnesses
                .as_ref()
                .is_none_or(|timed| symbols.iter().any(|&symbol| timed.contains(symbol)))
            {
                self.functions.push(Function {
                    marked,
                    image: self.images.len(),
                    artifact,
                    linked_from: own,
                });
            }
        }
        self.images.push((image, OnceLock::new()));
        Ok(())
    }

    /// Sorts the functions, and numbers any that share a name.
    fn name_functions(&mut self) {
        self.functions.sort_by(|a, b| {
            (&a.marked.name, a.image, a.marked.line).cmp(&(&b.marked.name, b.image, b.marked.line))
        });
        for group in self
            .functions
            .chunk_by_mut(|a, b| a.marked.name == b.marked.name)
        {
            group
                .iter_mut()
                .zip(1..)
                .skip(1)
                .for_each(|(function, number): (_, u32)| {
                    function.marked.name += &format!("#{number}")
                });
        }
    }

    /// The functions whose paths hold `filter`. It is an error if there are none.
    pub fn matching(&self, filter: Option<&str>) -> Result<Vec<&Function>> {
        let found: Vec<&Function> = self
            .functions
            .iter()
            .filter(|function| function.marked.name.contains(filter.unwrap_or_default()))
            .collect();
        match filter {
            _ if !found.is_empty() => Ok(found),
            _ if self.not_checked.iter().any(|other| {
                filter.is_none_or(|filter| {
                    filter.contains(&other.name) || other.name.contains(filter)
                })
            }) =>
            {
                let message = filter.map_or(
                    "no function in this build has a deadline".into(),
                    |filter| format!("no marked function in this build matches `{filter}`"),
                );
                Err(no_marked_function(
                    message,
                    self.not_checked_lines().join("\n"),
                ))
            }
            Some(filter) if !self.functions.is_empty() => {
                let guess = nearest(
                    filter,
                    self.functions
                        .iter()
                        .flat_map(|function| function.marked.name.rsplit("::").next()),
                );
                let help = guess.map_or(
                    "`cargo wcett list` shows those that have deadlines".into(),
                    |name| format!("did you mean `{name}`?"),
                );
                Err(no_marked_function(
                    format!("no marked function matches `{filter}`"),
                    help,
                ))
            }
            _ => Err(no_marked_function(
                "no function has a deadline".into(),
                "put `#[wcett_runtime::deadline(cycles = N)]` on one, or turn on the feature \
                 that it needs",
            )),
        }
    }

    /// The one function that `filter` means. A whole name wins over a part of one.
    pub fn one(&self, filter: Option<&str>) -> Result<&Function> {
        let found = self.matching(filter)?;
        let whole: Vec<&Function> = found
            .iter()
            .copied()
            .filter(|function| {
                crate::program::image::names_path(filter.unwrap_or_default(), &function.marked.name)
            })
            .collect();
        let exact = whole
            .iter()
            .copied()
            .find(|function| Some(&*function.marked.name) == filter);
        match (exact, &whole[..], &found[..]) {
            (Some(only), ..) | (_, &[only], _) | (.., &[only]) => Ok(only),
            _ => {
                let names: Vec<&str> = found
                    .iter()
                    .take(8)
                    .map(|function| &*function.marked.name)
                    .collect();
                Err(Error::new(
                    Code::BadArgument,
                    format!("{} functions match, and this needs just one", found.len()),
                )
                .help(format!("name one, such as {}", names.join(", "))))
            }
        }
    }

    pub fn package(&self, function: &Function) -> &str {
        &self.artifacts[function.artifact].package
    }

    pub fn linked_from(&self, function: &Function) -> &Artifact {
        &self.artifacts[function.linked_from]
    }

    /// What there is to say of deadlines that have no verdict.
    pub fn not_checked_lines(&self) -> Vec<String> {
        text::not_checked(&self.not_checked, &self.built.dependencies)
    }

    pub fn subject<'s>(
        &'s self,
        function: &'s Function,
        platform: &'s Platform,
    ) -> Result<Subject<'s>> {
        let mut subject = Subject::new(&self.images[function.image].0, platform, &function.marked)?;
        self.settings.apply(&mut subject).map(|()| subject)
    }

    pub fn limits(&self) -> Limits {
        let limits = self.settings.limits();
        Limits {
            effort: self.options.effort.unwrap_or(limits.effort),
            ..limits
        }
    }

    pub fn clock_hz(&self) -> Option<u64> {
        self.settings.clock_hz.map(std::num::NonZeroU64::get)
    }

    /// In cycles. A time is rounded down.
    pub fn deadline(&self, marked: &Marked) -> Result<Option<Cost>> {
        let Some(micros) = marked.micros else {
            return Ok(marked.cycles);
        };
        let clock_hz = self.clock_hz().ok_or_else(|| {
            let message = format!(
                "`{}`, at {}:{}, has a deadline in microseconds, but the clock is not known",
                marked.name, marked.file, marked.line
            );
            Error::new(Code::BadSetting, message)
                .help("set it in wcett.toml: `clock_hz = 64_000_000`")
        })?;
        Ok(Some(
            (u128::from(micros) * u128::from(clock_hz) / 1_000_000)
                .try_into()
                .unwrap_or(Cost::MAX),
        ))
    }

    pub fn mir(&self, function: &Function) -> Result<mir::Body> {
        let text = mir::compile(&self.artifacts[function.artifact], &self.workspace.folder())?;
        mir::Body::find(&text, &function.marked).ok_or_else(|| {
            Error::new(
                Code::BuildFailed,
                format!(
                    "`{}` was not found in the MIR that {} prints",
                    function.marked.name, self.plan.toolchain.version
                ),
            )
            .help("use `--level machine`")
        })
    }

    /// The flags with which another command sees the same code on the same platform.
    pub fn flags(&self) -> Vec<String> {
        let platform = self
            .options
            .platform
            .iter()
            .flat_map(|name| ["--platform".to_owned(), name.clone()]);
        platform.chain(self.options.cargo.flags()).collect()
    }
}
