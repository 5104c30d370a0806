//! Takes an ELF file that is already built; gives its platform and its image, or says what is wrong
//! with it.

use std::path::Path;

use object::Object;

use super::Options;
use super::choice::core_for_target;
use crate::error::{Code, Error, Result};
use crate::hardware::arch;
use crate::hardware::platform::{CORES, Platform};
use crate::program::image::Image;
use crate::settings::{self, Settings};
use crate::system::shell::Shell;

/// No firmware is larger, even with its debug information.
const MOST_BYTES: u64 = 1 << 30;

fn refusal(path: &Path, what: impl std::fmt::Display, help: impl Into<String>) -> Error {
    Error::new(Code::BadImage, format!("{} {what}", path.display())).help(help)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let metadata = std::fs::metadata(path).map_err(Error::io("read", path))?;
    if !metadata.is_file() || metadata.len() > MOST_BYTES {
        let what = format!("is no file of at most {} MiB", MOST_BYTES >> 20);
        return Err(refusal(path, what, "give `--elf` the linked firmware"));
    }
    std::fs::read(path).map_err(Error::io("read", path))
}

/// Refuses a file that no platform can run, or that has no symbols.
fn check(path: &Path, file: &[u8]) -> Result<()> {
    if !file.starts_with(&object::elf::ELFMAG) {
        return Err(refusal(
            path,
            "is no ELF file",
            "give `--elf` what the linker made, and not a .bin or .hex file",
        ));
    }
    let parsed = object::File::parse(file).map_err(|error| {
        refusal(
            path,
            format!("is truncated or damaged: {error}"),
            "build or copy it again",
        )
    })?;
    let machine = parsed.architecture();
    if !parsed.is_little_endian()
        || CORES
            .iter()
            .all(|core| core.architecture.machine() != machine)
    {
        let order = if parsed.is_little_endian() {
            ""
        } else {
            ", big-endian"
        };
        let what = format!("is for another architecture, {machine:?}{order}");
        return Err(refusal(path, what, super::choice::platforms()));
    }
    if parsed.kind() != object::ObjectKind::Executable {
        return Err(refusal(
            path,
            "is not linked",
            "give `--elf` the executable, and not an object file or a library",
        ));
    }
    if parsed.symbols().next().is_none() {
        return Err(refusal(
            path,
            "is stripped of its symbols",
            "give `--elf` the file from before it was stripped; for cargo, set `strip = false`",
        ));
    }
    Ok(())
}

/// The flag, then the setting, then the slowest core for what the file says of itself.
fn choose_platform(
    path: &Path,
    file: &[u8],
    options: &Options,
    settings: &Settings,
    shell: &Shell,
) -> Result<Platform> {
    let platforms = super::choice::platforms();
    let target = arch::target_of(file).transpose();
    let target = target.map_err(|what| {
        refusal(
            path,
            format!("is for another architecture, {what}"),
            &platforms,
        )
    })?;
    let flag = options
        .platform
        .as_deref()
        .map(|name| settings::core_named(name, Code::BadArgument));
    let Some(core) = flag.transpose()?.or(settings.core_for(target)?) else {
        let own = target.map(|own| core_for_target(own, Code::BadArgument));
        let core = own.transpose()?.flatten().ok_or_else(|| {
            let help = format!("pass `--platform`; {platforms}");
            refusal(path, "does not say which core it is for", help)
        })?;
        shell.note(&format!(
            "no platform is set, so this times {}, the slowest core that it knows for {}",
            core.name, core.targets[0]
        ));
        return settings.platform(core);
    };
    if let Some(target) = target
        && let Some(own) = Platform::cores_for_target(target).next()
        && !core.architecture.runs(own.architecture)
    {
        let what = format!(
            "is for another architecture, {target}, which {} cannot run",
            core.name
        );
        let help = format!("pass `--platform {}`", own.name);
        return Err(refusal(path, what, help));
    }
    Ok(settings.platform(core)?.built_for(target))
}

pub fn open(
    path: &Path,
    options: &Options,
    settings: &Settings,
    shell: &Shell,
) -> Result<(Platform, Image)> {
    let file = read(path)?;
    check(path, &file)?;
    let platform = choose_platform(path, &file, options, settings, shell)?;
    let image = Image::parse(path, file, &platform)?;
    Ok((platform, image))
}
