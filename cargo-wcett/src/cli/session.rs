//! What every command starts with: the settings, the platform, the build, and the marked functions.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::OnceLock;

use super::Options;
use crate::build::{self, Artifact, Elves, Toolchain, Workspace};
use crate::cache::Pieces;
use crate::effort::Limits;
use crate::error::{Code, Error, Result, nearest};
use crate::image::{Image, Marked};
use crate::mir;
use crate::platform::{CORES, Core, Cost, Platform};
use crate::settings::{self, Settings};
use crate::sim::{Subject, describe};
use crate::system::files;
use crate::system::shell::Shell;

/// Enough for the reports of a few recent runs to replay. Each has a twin beside it.
const KEPT_IMAGES: usize = 32;

pub struct Function {
    pub marked: Marked,
    /// Indices into the session's images and artifacts.
    pub image: usize,
    artifact: usize,
}

pub struct Session<'a> {
    pub options: &'a Options,
    pub shell: &'a Shell,
    pub workspace: Workspace,
    pub settings: Settings,
    pub platform: Platform,
    pub toolchain: Toolchain,
    pub profile: String,
    pub images: Vec<(Image, OnceLock<Pieces>)>,
    artifacts: Vec<Artifact>,
    /// By name.
    pub functions: Vec<Function>,
}

/// The flag, then the setting, then the slowest core for the crate's own target, then PTARM.
pub fn choose_core(
    options: &Options,
    settings: &Settings,
    workspace: Option<&Workspace>,
    shell: &Shell,
) -> Result<&'static Core> {
    let flag = options.platform.as_deref().map(|name| settings::core_named(name, Code::BadArgument)).transpose()?;
    if let Some(core) = flag.or(settings.core()?) {
        return Ok(core);
    }
    let Some(target) = workspace.and_then(Workspace::configured_target) else { return Ok(CORES[0]) };
    match Platform::core_for_target(&target) {
        Some(core) if core.set.is_thumb() => {
            shell.note(&format!(
                "no platform is set, so this times {}, the slowest core that it knows for the crate's target {target}",
                core.name
            ));
            Ok(core)
        }
        None if target.contains("-none-") => {
            let names: Vec<&str> = CORES.iter().map(|core| core.name).collect();
            Err(Error::new(Code::BadSetting, format!("the crate builds for {target}, and no platform has that target"))
                .help(format!("figures for another core would say nothing of yours; to get them anyway, pass `--platform` with one of {}", names.join(", "))))
        }
        _ => Ok(CORES[0]),
    }
}

fn no_marked_function(message: String, help: impl Into<String>) -> Error {
    Error::new(Code::NoMarkedFunction, message).help(help)
}

impl<'a> Session<'a> {
    pub fn open(options: &'a Options, shell: &'a Shell) -> Result<Self> {
        let directory = Workspace::directory(&options.cargo)?;
        // Each of these waits for another program.
        let (workspace, active) = std::thread::scope(|scope| {
            let active = scope.spawn(|| Toolchain::active_root(&directory));
            (Workspace::load(&options.cargo), active.join().ok().flatten())
        });
        let mut workspace = workspace?;
        let settings = Settings::load(&workspace.root)?;
        let cargo = &mut workspace.options;
        if cargo.features.is_empty() && !cargo.all_features && !cargo.no_default_features {
            (cargo.features, cargo.all_features, cargo.no_default_features) =
                (settings.features.clone(), settings.all_features, settings.no_default_features);
        }
        let platform = settings.platform(choose_core(options, &settings, Some(&workspace), shell)?)?;
        if workspace.packages.is_empty() {
            let help = "add wcett-runtime to `[dependencies]`, and put `#[deadline(cycles = N)]` on a function;\nin a workspace, select its package with `-p` or `--workspace`";
            return Err(no_marked_function(
                "no selected package depends on wcett-runtime, so no function has a deadline".into(),
                help,
            ));
        }
        let toolchain =
            Toolchain::find(active.as_deref(), platform.core.target, Some(&workspace.folder().join("versions")))?;
        toolchain.prepare(platform.core.target, shell)?;
        let profile = options.cargo.profile.clone().or(settings.profile.clone()).unwrap_or("release".into());
        let linked = build::build(&workspace, &toolchain, &platform, &profile, shell)?;
        let mut session = Self {
            options,
            shell,
            workspace,
            settings,
            platform,
            toolchain,
            profile,
            images: Vec::new(),
            artifacts: Vec::new(),
            functions: Vec::new(),
        };
        let (artifacts, elves): (Vec<Artifact>, Vec<Option<Elves>>) =
            linked.into_iter().map(|linked| (linked.artifact, linked.elves)).unzip();
        session.artifacts = artifacts;
        for (artifact, elves) in elves.into_iter().enumerate() {
            elves.map_or(Ok(()), |elves| session.add_image(artifact, elves))?;
        }
        session.name_functions();
        for name in
            session.settings.unused_names(&session.images.iter().map(|(image, _)| image).collect::<Vec<&Image>>())
        {
            shell.note(&format!(
                "wcett.toml names `{name}`, which is not in the linked code; it may be misspelt, unused or inlined"
            ));
        }
        Ok(session)
    }

    /// Gives the image a path, named by its contents so that a report's stays as it was, whatever is built later.
    fn save_image(&self, image: &mut Image, crate_name: &str, twin: Option<&[u8]>) -> Result<()> {
        let folder = self.workspace.folder().join("images");
        image.path = folder.join(format!("{crate_name}-{}.elf", image.digest));
        let twins_path = image.path.with_extension("elf.twin");
        let holds = |path: &Path, contents: &[u8]| std::fs::read(path).is_ok_and(|saved| saved == contents);
        match twin {
            Some(twin) if holds(&twins_path, twin) => {}
            Some(twin) => files::write_atomically(&twins_path, twin)?,
            None => _ = std::fs::remove_file(&twins_path),
        }
        if !holds(&image.path, &image.file) {
            files::write_atomically(&image.path, &image.file)?;
            files::prune(&folder, 2 * KEPT_IMAGES);
            ["cache", "inputs"].iter().for_each(|name| files::prune(&self.workspace.folder().join(name), 4096));
        }
        Ok(())
    }

    fn add_image(&mut self, own: usize, elves: Elves) -> Result<()> {
        let artifact = &self.artifacts[own];
        let Some(mut image) = Image::parse(&artifact.path, elves.timed, &self.platform)? else { return Ok(()) };
        self.save_image(&mut image, &artifact.crate_name, elves.twin.as_deref().ok())?;
        match elves.twin {
            Ok(twin) => image.attach_twin(twin)?,
            Err(reason) => self.shell.note(&format!(
                "`{}` does not build with debug information, so its lines, the types of its statics and its stated \
                 loop bounds are not known: {reason}",
                artifact.crate_name
            )),
        }
        let identity = |marked: &Marked| (marked.name.clone(), marked.file.clone(), marked.line);
        let elsewhere: BTreeSet<_> = self.functions.iter().map(|function| identity(&function.marked)).collect();
        for marked in describe(&image, &self.platform)? {
            // The image also holds the harnesses of dependencies, which are checked only if they are selected.
            let is_its_crate =
                |&index: &usize| marked.name.split("::").next() == Some(&self.artifacts[index].crate_name);
            let is_in_library = |&index: &usize| {
                !self.artifacts[index].is_firmware && !self.artifacts[own].invocation.arguments.contains(&marked.file)
            };
            let libraries = (0..self.artifacts.len()).filter(is_its_crate).filter(is_in_library);
            let artifact = libraries.chain(Some(own).filter(is_its_crate)).next();
            // Each firmware has its own copy of a library's function, which its own link may have optimised otherwise.
            let is_wanted =
                self.artifacts[own].is_firmware || artifact == Some(own) && !elsewhere.contains(&identity(&marked));
            self.functions.extend(artifact.filter(|_| is_wanted).map(|artifact| Function {
                marked,
                image: self.images.len(),
                artifact,
            }));
        }
        self.images.push((image, OnceLock::new()));
        Ok(())
    }

    /// Sorts the functions, and numbers any that share a name.
    fn name_functions(&mut self) {
        self.functions
            .sort_by(|a, b| (&a.marked.name, a.image, a.marked.line).cmp(&(&b.marked.name, b.image, b.marked.line)));
        for group in self.functions.chunk_by_mut(|a, b| a.marked.name == b.marked.name) {
            group
                .iter_mut()
                .zip(1..)
                .skip(1)
                .for_each(|(function, number): (_, u32)| function.marked.name += &format!("#{number}"));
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
            Some(filter) if !self.functions.is_empty() => {
                let guess = nearest(
                    filter,
                    self.functions.iter().flat_map(|function| function.marked.name.rsplit("::").next()),
                );
                let help = guess.map_or("`cargo wcett list` shows those that have deadlines".into(), |name| {
                    format!("did you mean `{name}`?")
                });
                Err(no_marked_function(format!("no marked function matches `{filter}`"), help))
            }
            _ => Err(no_marked_function(
                "no function has a deadline".into(),
                "put `#[wcett_runtime::deadline(cycles = N)]` on one, or turn on the feature that it needs",
            )),
        }
    }

    /// The one function that `filter` means. A whole name wins over a part of one.
    pub fn one(&self, filter: Option<&str>) -> Result<&Function> {
        let found = self.matching(filter)?;
        let whole: Vec<&Function> = found
            .iter()
            .copied()
            .filter(|function| crate::image::names_path(filter.unwrap_or_default(), &function.marked.name))
            .collect();
        let exact = whole.iter().copied().find(|function| Some(&*function.marked.name) == filter);
        match (exact, &whole[..], &found[..]) {
            (Some(only), ..) | (_, &[only], _) | (.., &[only]) => Ok(only),
            _ => {
                let names: Vec<&str> = found.iter().take(8).map(|function| &*function.marked.name).collect();
                Err(Error::new(Code::BadArgument, format!("{} functions match, and this needs just one", found.len()))
                    .help(format!("name one, such as {}", names.join(", "))))
            }
        }
    }

    pub fn package(&self, function: &Function) -> &str {
        &self.artifacts[function.artifact].package
    }

    pub fn subject<'s>(&'s self, function: &'s Function, platform: &'s Platform) -> Result<Subject<'s>> {
        let mut subject = Subject::new(&self.images[function.image].0, platform, &function.marked)?;
        self.settings.apply(&mut subject).map(|()| subject)
    }

    pub fn limits(&self) -> Limits {
        let limits = self.settings.limits();
        Limits { effort: self.options.effort.unwrap_or(limits.effort), ..limits }
    }

    pub fn clock_hz(&self) -> Option<u64> {
        self.settings.clock_hz.map(std::num::NonZeroU64::get)
    }

    /// In cycles. A time is rounded down.
    pub fn deadline(&self, marked: &Marked) -> Result<Option<Cost>> {
        let Some(micros) = marked.micros else { return Ok(marked.cycles) };
        let clock_hz = self.clock_hz().ok_or_else(|| {
            let message = format!(
                "`{}`, at {}:{}, has a deadline in microseconds, but the clock is not known",
                marked.name, marked.file, marked.line
            );
            Error::new(Code::BadSetting, message).help("set it in wcett.toml: `clock_hz = 64_000_000`")
        })?;
        Ok(Some((u128::from(micros) * u128::from(clock_hz) / 1_000_000).try_into().unwrap_or(Cost::MAX)))
    }

    pub fn mir(&self, function: &Function) -> Result<mir::Body> {
        let text = mir::compile(&self.artifacts[function.artifact], &self.workspace.folder())?;
        mir::Body::find(&text, &function.marked).ok_or_else(|| {
            Error::new(
                Code::BuildFailed,
                format!("`{}` was not found in the MIR that {} prints", function.marked.name, self.toolchain.version),
            )
            .help("use `--level machine`")
        })
    }

    /// The flags with which another command sees the same code on the same platform.
    pub fn flags(&self) -> Vec<String> {
        let named = [("--platform", &self.options.platform), ("--profile", &self.options.cargo.profile)];
        let named = named.into_iter().filter_map(|(flag, value)| Some([flag.to_owned(), value.clone()?])).flatten();
        let cargo = &self.options.cargo;
        named.chain(cargo.package_flags()).chain(cargo.feature_flags()).chain(cargo.path_flags()).collect()
    }
}
