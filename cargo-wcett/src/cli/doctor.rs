//! `cargo wcett doctor`: what is missing, and the command that installs it.

use super::Options;
use super::choice::choose_core;
use super::output::Console;
use crate::build::{Call, Toolchain, Workspace};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::report::Format;
use crate::settings::Settings;

fn line(topic: &str, answer: Result<String>) -> (bool, String) {
    match answer {
        Ok(text) => (true, format!("ok       {topic}: {text}\n")),
        Err(error) => {
            let help: String = error
                .0
                .help
                .iter()
                .flat_map(|help| help.lines())
                .map(|line| format!("         {line}\n"))
                .collect();
            (false, format!("MISSING  {topic}: {error}\n{help}"))
        }
    }
}

fn runner(program: &str, settings: &Settings) -> Result<String> {
    let folders = if program.contains('/') {
        vec![settings.folder().to_owned()]
    } else {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect()
    };
    let found = folders
        .iter()
        .map(|folder| folder.join(program))
        .find(|path| path.is_file());
    found.map(|path| path.display().to_string()).ok_or_else(|| {
        Error::new(
            Code::RunnerFailed,
            format!("there is no program `{program}`"),
        )
        .help("install it, or correct `runner` in wcett.toml")
    })
}

pub fn run(options: &Options, console: &Console) -> Result<u8> {
    console.require_format("doctor", &[Format::Human])?;
    let call = Call::new(&options.cargo, &console.shell)?;
    let mut lines = Vec::new();
    let mut settings = Settings::default();
    let mut workspace = None;
    // Outside a crate there is still the toolchain to look at.
    if call.options.manifest_path.is_some()
        || call
            .directory
            .ancestors()
            .any(|folder| folder.join("Cargo.toml").is_file())
    {
        let packages = Workspace::load(&call).and_then(|loaded| {
            let marked = workspace
                .insert(loaded)
                .packages
                .iter()
                .filter(|package| call.is_marked(package));
            let names: Vec<&str> = marked.map(|package| package.name.as_str()).collect();
            let unused = || {
                Error::new(
                    Code::NoMarkedFunction,
                    "no selected package depends on wcett-runtime",
                )
                .help("run `cargo add wcett-runtime`")
            };
            (!names.is_empty())
                .then(|| format!("wcett-runtime is used by {}", names.join(", ")))
                .ok_or_else(unused)
        });
        lines.push(line("workspace", packages));
    }
    if let Some(workspace) = &workspace {
        let found = Settings::find(&call, workspace).map(|loaded| {
            settings = loaded;
            let exists = settings.folder().join(crate::settings::FILE_NAME).exists();
            if exists {
                format!("{} is valid", settings.name.display())
            } else {
                "the defaults".into()
            }
        });
        lines.push(line("settings", found));
        lines.extend(
            settings
                .runner
                .iter()
                .map(|command| line("runner", runner(&command.get_ref()[0], &settings))),
        );
    }
    let core = choose_core(options, &settings, &call, &console.shell)?;
    let target = Platform::new(core)
        .built_for(call.targets().pop().as_deref())
        .target;
    let found = settings.platform(core);
    let found = found.map(|_| format!("{}, built as {target}", core.name));
    lines.push(line("platform", found));
    match Toolchain::find(
        &call,
        Toolchain::active_root(&call).as_deref(),
        target,
        None,
    ) {
        Ok(toolchain) => {
            let instead = if toolchain.is_active {
                ""
            } else {
                "; the active toolchain cannot build for this target"
            };
            let library = match &toolchain.sysroot {
                None => "installed with the toolchain".into(),
                Some(sysroot) if sysroot.join("lib").is_dir() => {
                    format!("built, in {}", sysroot.display())
                }
                Some(_) => "the first check will build it from source".into(),
            };
            lines.push(line(
                "compiler",
                Ok(format!(
                    "{}, {}{instead}",
                    toolchain.rustc.display(),
                    toolchain.version
                )),
            ));
            lines.extend([
                line("linker", Ok(toolchain.linker.display().to_string())),
                line("core", Ok(library)),
            ]);
        }
        Err(error) => lines.push(line("toolchain", Err(error))),
    }
    lines.push(line("solver", Ok(z3::full_version().to_owned())));
    console.out(
        &lines
            .iter()
            .map(|(_, text)| text.as_str())
            .collect::<String>(),
    )?;
    Ok(if lines.iter().all(|(is_fine, _)| *is_fine) {
        0
    } else {
        2
    })
}
