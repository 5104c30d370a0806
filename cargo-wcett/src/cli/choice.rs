//! Chooses the platform, from the flag, the setting and the target of the user's own build.

use super::Options;
use crate::build::Call;
use crate::error::{Code, Error, Result};
use crate::hardware::platform::{CORES, Core, Platform};
use crate::settings::{self, FILE_NAME, Settings};
use crate::system::shell::Shell;

pub fn platforms() -> String {
    let each: Vec<String> = CORES
        .iter()
        .map(|core| format!("{} ({})", core.name, core.targets.join(" or ")))
        .collect();
    format!("the platforms are {}", each.join(", "))
}

/// Says how the user's own build is for something else than `core`, if it is. With no target it is
/// for the host.
pub fn contradiction(call: &Call, core: &Core) -> Option<String> {
    let targets = call.targets();
    let agrees = targets
        .iter()
        .all(|target| core.targets.contains(&target.as_str()));
    (!agrees).then(|| {
        format!(
            "the crate builds for {}, but {} runs {}",
            targets.join(" and "),
            core.name,
            core.targets.join(" or ")
        )
    })
}

/// For a command that cannot go on after a contradiction.
fn refusal(contradiction: String) -> Error {
    let help = format!(
        "name one target with `--target`, and a platform that has it; {}",
        platforms()
    );
    Error::new(Code::BadArgument, contradiction).help(help)
}

/// The slowest core for `target`. It is an error if its cores differ too much to have one.
pub fn core_for_target(target: &str, code: Code) -> Result<Option<&'static Core>> {
    let cores: Vec<&Core> = Platform::cores_for_target(target).collect();
    if cores.first().is_none_or(|core| core.stands_for_target) {
        return Ok(cores.first().copied());
    }
    let names: Vec<&str> = cores.iter().map(|core| core.name).collect();
    let message = format!("{target} does not tell which core it is, and their timings differ");
    Err(Error::new(code, message).help(format!(
        "name yours with `--platform`, or with `platform` in {FILE_NAME}; the platforms for it are {}",
        names.join(", ")
    )))
}

/// With the crate's own target, where its core takes several.
pub fn choose_platform(
    options: &Options,
    settings: &Settings,
    call: &Call,
    shell: &Shell,
) -> Result<Platform> {
    let platform = settings.platform(choose_core(options, settings, call, shell)?)?;
    Ok(platform.built_for(call.targets().pop().as_deref()))
}

/// The flag, then the settings, then the slowest core for the crate's own target. With none of
/// them, PTARM.
pub fn choose_core(
    options: &Options,
    settings: &Settings,
    call: &Call,
    shell: &Shell,
) -> Result<&'static Core> {
    let flag = options
        .platform
        .as_deref()
        .map(|name| settings::core_named(name, Code::BadArgument))
        .transpose()?;
    let is_given = !call.options.target.is_empty();
    let target = call.targets().pop();
    if let Some(core) = flag.or(settings.core_for(target.as_deref())?) {
        match contradiction(call, core) {
            Some(contradiction) if is_given || options.must_match_target => {
                return Err(refusal(contradiction));
            }
            Some(contradiction) => {
                shell.warn(&format!("{contradiction}; the figures are for that alone"))
            }
            None => {}
        }
        return Ok(core);
    }
    let code = if is_given {
        Code::BadArgument
    } else {
        Code::BadSetting
    };
    match &call.targets()[..] {
        [] => Ok(CORES[0]),
        [target] => {
            let core = core_for_target(target, code)?.ok_or_else(|| {
                let way_out =
                    "figures for another core would say nothing of yours; to get them anyway, \
                     pass `--platform`";
                let instead = if is_given { " instead of `--target`" } else { "" };
                let message = format!("the crate builds for {target}, and no platform has that target");
                Error::new(code, message)
                    .help(format!("{way_out}{instead}\n{}", platforms()))
            })?;
            let which = if core.name != CORES[0].name {
                "the slowest core that it knows"
            } else {
                "its default"
            };
            shell.note(&format!(
                "no platform is set, so this times {}, {which} for the crate's target {target}",
                core.name
            ));
            Ok(core)
        }
        several => {
            let message = format!(
                "the crate builds for {}, and a check is for one target",
                several.join(" and ")
            );
            Err(Error::new(code, message).help(format!(
                "check each in turn with `--target`; {}",
                platforms()
            )))
        }
    }
}
