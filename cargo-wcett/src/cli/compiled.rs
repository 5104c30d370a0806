//! Takes a cargo workspace; builds it, and gives its images with the deadlines that are in each.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::choice::choose_platform;
use super::scope::Scope;
use super::{Options, symbols};
use crate::analysis::sim::{describe, describe_symbols};
use crate::build::{self, Artifact, Built, Call, Elves, Plan, Toolchain, Workspace};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::program::image::{ENTRY_PREFIX, Image, Marked, Role};
use crate::settings::Settings;
use crate::system::shell::Shell;

/// What cargo has built, and how.
pub struct Compiled {
    pub plan: Plan,
    pub built: Built,
    pub artifacts: Vec<Artifact>,
    /// The firmware that does not build with debug information, and why.
    pub without_twin: Vec<(String, String)>,
}

/// Indices of artifacts: the crate that a function is written in, and the one that its image is
/// linked from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub artifact: usize,
    pub linked_from: usize,
}

/// An image, and the deadlines that are to be timed in it.
pub struct Found {
    pub image: Image,
    pub functions: Vec<(Marked, Option<Origin>)>,
    /// For firmware as it ships, where that is wanted: its name.
    pub shipped: Option<String>,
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

pub fn resolve(
    options: &Options,
    scope: Scope,
    shell: &Shell,
) -> Result<(Plan, Settings, Platform)> {
    let mut call = Call::new(&options.cargo, shell)?;
    // Each of these waits for another program.
    let (workspace, active) = std::thread::scope(|scope| {
        let active = scope.spawn(|| Toolchain::active_root(&call));
        (Workspace::load(&call), active.join().ok().flatten())
    });
    let workspace = Arc::new(workspace?);
    let settings = Settings::find(&call, &workspace)?;
    call.symbols = settings
        .deadlines
        .iter()
        .map(|setting| setting.get_ref().symbol.clone())
        .collect();
    call.wants_firmware = scope.has_firmware(&settings)?;
    if !call.options.chooses_features() {
        call.options.features = settings.features.clone();
        call.options.all_features = settings.all_features;
        call.options.no_default_features = settings.no_default_features;
    }
    let profile = profile(options, &settings)?;
    let platform = choose_platform(options, &settings, &call, shell)?;
    if !workspace
        .packages
        .iter()
        .any(|package| call.is_marked(package))
    {
        if call.wants_firmware {
            return Err(super::firmware::absent());
        }
        let help = "add wcett-runtime to `[dependencies]`, and put `#[deadline(cycles = N)]` on a \
             function;\n\
             in a workspace, select its package with `-p` or `--workspace`; for an example, pass \
             `--example`";
        let message = "no selected package depends on wcett-runtime, so no function has a deadline";
        return Err(Error::new(Code::NoMarkedFunction, message).help(help));
    }
    let plan = Plan::resolve(
        call,
        workspace,
        active.as_deref(),
        platform.target,
        profile,
        shell,
    )?;
    Ok((plan, settings, platform))
}

/// Reads the images of one build.
struct Reader<'a> {
    compiled: &'a mut Compiled,
    settings: &'a Settings,
    platform: &'a Platform,
    shell: &'a Shell,
}

impl Compiled {
    pub fn build(
        plan: Plan,
        settings: &Settings,
        platform: &Platform,
        shell: &Shell,
    ) -> Result<(Self, Vec<Found>)> {
        let (linked, built) = build::build(&plan, platform, shell)?;
        let (artifacts, elves): (Vec<Artifact>, Vec<Option<Elves>>) = linked
            .into_iter()
            .map(|linked| (linked.artifact, linked.elves))
            .unzip();
        let mut compiled = Self {
            plan,
            built,
            artifacts,
            without_twin: Vec::new(),
        };
        let mut reader = Reader {
            compiled: &mut compiled,
            settings,
            platform,
            shell,
        };
        let mut found = Vec::new();
        for (own, elves) in elves.into_iter().enumerate() {
            if let Some(elves) = elves {
                found.extend(reader.images(own, elves)?);
            }
        }
        Ok((compiled, found))
    }
}

impl Reader<'_> {
    fn image(&mut self, own: usize, elves: Elves) -> Result<Image> {
        let artifact = &self.compiled.artifacts[own];
        let mut image = Image::parse(&artifact.path, elves.timed, self.platform)?;
        match elves.twin {
            Ok(twin) => image.attach_twin(twin)?,
            Err(reason) => {
                self.shell.note(&format!(
                    "`{}` does not build with debug information, so its lines, the types of its \
                     statics and its stated loop bounds are not known: {reason}",
                    artifact.crate_name
                ));
                let failure = (artifact.crate_name.clone(), reason);
                self.compiled
                    .without_twin
                    .extend(artifact.is_firmware.then_some(failure));
            }
        }
        Ok(image)
    }

    /// The selected crates' functions. The image also holds the harnesses of dependencies.
    fn marked_functions(
        &self,
        own: usize,
        image: &Image,
        timed: Option<&BTreeSet<String>>,
    ) -> Result<Vec<(Marked, Option<Origin>)>> {
        let with_symbols = |marked: Marked| {
            let symbols = image.names_at(marked.entry).collect();
            (marked, symbols)
        };
        let described = describe(image, self.platform)?
            .into_iter()
            .map(with_symbols);
        let mut functions = Vec::new();
        for (marked, mut symbols) in described.chain(describe_symbols(image, self.platform)) {
            // A harness's symbol tells its crate, which its path does not: crates can share a name.
            symbols.retain(|name| name.starts_with(ENTRY_PREFIX));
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
            let is_timed =
                timed.is_none_or(|timed| symbols.iter().any(|&symbol| timed.contains(symbol)));
            let artifact = self
                .compiled
                .artifacts
                .iter()
                .position(owns)
                .filter(|_| is_timed);
            functions.extend(artifact.map(|artifact| {
                (
                    marked,
                    Some(Origin {
                        artifact,
                        linked_from: own,
                    }),
                )
            }));
        }
        Ok(functions)
    }

    /// Firmware with harnesses has a second image, for what is called without one.
    fn images(&mut self, own: usize, mut elves: Elves) -> Result<Vec<Found>> {
        let timed = elves.harnesses.take();
        let image = self.image(own, elves)?;
        let functions = self.marked_functions(own, &image, timed.as_ref())?;
        let is_bare =
            |(marked, _): &(Marked, Option<Origin>)| matches!(marked.role, Role::Symbol(_));
        let (mut bare, functions): (Vec<_>, Vec<_>) = functions.into_iter().partition(is_bare);
        let Compiled {
            plan,
            built,
            artifacts,
            ..
        } = &*self.compiled;
        let is_wanted_whole = plan.call.wants_firmware && artifacts[own].is_firmware;
        let shipped = is_wanted_whole.then(|| artifacts[own].target_name.clone());
        let has_bare = !bare.is_empty() || !self.settings.deadlines.is_empty() || is_wanted_whole;
        let needs_second = has_bare && artifacts[own].is_firmware && !image.harnesses.is_empty();
        let second = needs_second.then(|| {
            build::without_harnesses(plan, built, &artifacts[own], &image.digest, self.shell)
        });
        let mut found = vec![Found {
            image,
            functions,
            shipped: None,
        }];
        if let Some(elves) = second.transpose()? {
            let image = self.image(own, elves)?;
            found.push(Found {
                image,
                functions: Vec::new(),
                shipped: None,
            });
        }
        let last = found.last_mut().expect("there is an image");
        last.shipped = shipped;
        for (marked, _) in &mut bare {
            symbols::locate(&last.image, marked)?;
        }
        let origin = Some(Origin {
            artifact: own,
            linked_from: own,
        });
        for setting in &self.settings.deadlines {
            let marked = symbols::of_setting(&last.image, self.settings, setting)?;
            let is_timed = timed
                .as_ref()
                .is_none_or(|timed| timed.contains(&setting.get_ref().symbol));
            bare.extend(marked.filter(|_| is_timed).map(|marked| (marked, origin)));
        }
        last.functions.extend(bare);
        Ok(found)
    }
}
