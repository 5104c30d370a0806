//! Links a library with a small root crate into an image for the platform's memory map.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use object::read::archive::ArchiveFile;
use object::{Object, ObjectSymbol};

use super::invocation::wrapped;
use super::{Artifact, Invocation, Plan};
use crate::error::{Code, Error, Result};
use crate::hardware::platform::Platform;
use crate::program::image::{ENTRY_PREFIX, UNDEFINED_PREFIX};
use crate::system::shell::Shell;
use crate::system::{files, process};

/// For a library that allocates. Its calls lead to undefined symbols, whose costs can be stated.
const MISSING_ALLOCATOR: &str = r#"
extern "C" { fn malloc(size: usize) -> *mut u8; fn free(block: *mut u8); }
struct Missing;
#[global_allocator] static HEAP: Missing = Missing;
unsafe impl core::alloc::GlobalAlloc for Missing {
    unsafe fn alloc(&self, layout: core::alloc::Layout) -> *mut u8 { malloc(layout.size()) }
    unsafe fn dealloc(&self, block: *mut u8, _: core::alloc::Layout) { free(block) }
}
"#;

/// The symbols that an archive or an ELF file defines for others.
pub fn exported(contents: &[u8]) -> BTreeSet<String> {
    if let Ok(archive) = ArchiveFile::parse(contents) {
        let symbols = archive.symbols().into_iter().flatten().flatten().flatten();
        return symbols
            .map(|symbol| String::from_utf8_lossy(symbol.name()).into_owned())
            .collect();
    }
    let file = object::File::parse(contents);
    file.iter()
        .flat_map(|file| file.symbols())
        .filter_map(|symbol| symbol.name().ok().map(str::to_owned))
        .collect()
}

pub fn harnesses(contents: &[u8]) -> BTreeSet<String> {
    exported(contents)
        .into_iter()
        .filter(|name| name.starts_with(ENTRY_PREFIX))
        .collect()
}

/// Counts them from the archive's index alone, since a dependency can be large.
pub fn harnesses_in_archive(path: &Path) -> usize {
    let Ok(file) = std::fs::File::open(path).map(object::ReadCache::new) else {
        return 0;
    };
    let symbols = ArchiveFile::parse(&file)
        .and_then(|archive| archive.symbols())
        .into_iter()
        .flatten()
        .flatten();
    symbols
        .flatten()
        .filter(|symbol| symbol.name().starts_with(ENTRY_PREFIX.as_bytes()))
        .count()
}

/// A static of the root crate that refers to each of `symbols`.
fn table<'a>(attribute: &str, name: &str, symbols: impl Iterator<Item = &'a String>) -> String {
    let mut declarations = String::new();
    let mut items = Vec::new();
    for (index, symbol) in symbols
        .filter(|name| !name.starts_with("__rustc_debug"))
        .enumerate()
    {
        let _ = writeln!(
            declarations,
            "#[link_name = {symbol:?}] fn {name}_{index}();"
        );
        items.push(format!("{name}_{index}"));
    }
    let count = items.len();
    let items = items.join(", ");
    format!(
        "extern \"C\" {{ {declarations} }}\n\
         #[{attribute}] static {name}: [unsafe extern \"C\" fn(); {count}] = [{items}];\n"
    )
}

/// What the root crate must supply. Each failed link teaches some of it.
#[derive(Clone, Default, PartialEq)]
struct Needs {
    has_panic_handler: bool,
    allocator: bool,
    undefined: BTreeSet<String>,
}

impl Needs {
    fn learn(&mut self, errors: &str) {
        self.has_panic_handler |= errors.contains("duplicate lang item");
        self.allocator |= errors.contains("no global memory allocator");
        self.undefined.extend(
            errors.lines().filter_map(|line| {
                Some(line.split_once("undefined symbol: ")?.1.trim().to_owned())
            }),
        );
    }
}

/// Source for a routine that LLVM calls for an ordered atomic access on a core without barriers.
/// With no interrupts, plain accesses do.
fn atomic_routine(name: &str) -> Option<String> {
    let (operation, ty) = name.rsplit_once('_').map(|(operation, size)| {
        (
            operation,
            size.parse()
                .map_or(String::new(), |size: u32| format!("u{}", 8 * size)),
        )
    })?;
    let rest = match operation {
        _ if name == "__sync_synchronize" => "() {}".into(),
        "__sync_lock_test_and_set" => {
            format!("(at: *mut {ty}, new: {ty}) -> {ty} {{ at.replace(new) }}")
        }
        "__sync_val_compare_and_swap" => format!(
            "(at: *mut {ty}, old: {ty}, new: {ty}) -> {ty} {{ if *at == old {{ at.replace(new) \
             }} else {{ *at }} }}"
        ),
        _ => return None,
    };
    Some(format!(
        "#[no_mangle] unsafe extern \"C\" fn {name}{rest}\n"
    ))
}

/// A compiled library, and where to link it.
pub struct Library<'a> {
    pub path: &'a Path,
    pub invocation: &'a Invocation,
    /// Every library that it may need.
    pub dependencies: &'a [PathBuf],
    /// The symbols that the linker must keep.
    pub kept: &'a BTreeSet<String>,
    pub folder: PathBuf,
}

pub struct Linker<'a> {
    pub plan: &'a Plan,
    pub platform: &'a Platform,
}

/// Shows what the linker said.
pub fn failure(package: &str, output: &str, platform: &Platform, shell: &Shell) -> Error {
    shell.print(output);
    Error::new(
        Code::BuildFailed,
        format!("`{package}` does not link for {}", platform.core.name),
    )
    .help(
        "see the linker's messages above; if a region overflows, enlarge it under `[memory]` \
             in wcett.toml",
    )
}

impl Linker<'_> {
    /// A folder under `parent` for the link of `artifact` alone.
    pub fn folder(&self, parent: &Path, artifact: &Artifact) -> PathBuf {
        let unit = files::digest(format!(
            "{} {} {}",
            artifact.unit, self.platform.core.name, self.plan.profile
        ));
        parent
            .join("link")
            .join(format!("{}-{unit}", artifact.crate_name))
    }

    /// Gives the image's path, or the output of the link that failed. Does nothing if no input has
    /// changed.
    pub fn link(&self, library: &Library<'_>) -> Result<Result<PathBuf, String>> {
        let folder = &library.folder;
        let image = folder.join("image.elf");
        let stamp_file = folder.join("stamp");
        let mut command = if library
            .path
            .extension()
            .is_some_and(|extension| extension == "a")
        {
            self.static_library_command(library)
        } else {
            self.rustc_command(library)
        };
        command.args(["-o", "image.elf"]).current_dir(folder);
        let inputs: Vec<_> = library
            .dependencies
            .iter()
            .map(|path| (path, files::stamp(path)))
            .collect();
        let mut needs = Needs::default();
        let stamp = files::digest(format!(
            "{inputs:?} {command:?} {:?} {}",
            library.kept,
            self.script(&needs)
        ));
        // The stamp is followed by the linker's complaint, if the link cannot succeed with these
        // inputs.
        match std::fs::read_to_string(&stamp_file)
            .unwrap_or_default()
            .strip_prefix(&stamp)
        {
            Some("") if image.is_file() => return Ok(Ok(image)),
            Some("") | None => files::write_atomically(&stamp_file, b"")?,
            Some(complaint) => return Ok(Err(complaint.to_owned())),
        }
        loop {
            files::write_atomically(
                &folder.join("root.rs"),
                self.root(library, &needs).as_bytes(),
            )?;
            files::write_atomically(&folder.join("wcett.ld"), self.script(&needs).as_bytes())?;
            let output = process::capture(&mut command, |_| ())?;
            if output.success {
                files::write_atomically(&stamp_file, stamp.as_bytes())?;
                return Ok(Ok(image));
            }
            let before = needs.clone();
            needs.learn(&output.stderr);
            if needs == before {
                if output.stderr.contains("will not fit in region") {
                    files::write_atomically(
                        &stamp_file,
                        [&*stamp, &output.stderr].concat().as_bytes(),
                    )?;
                }
                return Ok(Err(output.stderr));
            }
        }
    }

    const LINKER_FLAGS: [&'static str; 4] = [
        "-Twcett.ld",
        "--emit-relocs",
        "--no-demangle",
        "--error-limit=0",
    ];

    fn static_library_command(&self, library: &Library<'_>) -> Command {
        let mut command = Command::new(&self.plan.toolchain.linker);
        command
            .args(["-flavor", "gnu", "--gc-sections"])
            .args(Self::LINKER_FLAGS)
            .arg(library.path);
        command.args(
            library
                .kept
                .iter()
                .map(|name| format!("--undefined={name}")),
        );
        command
    }

    fn rustc_command(&self, library: &Library<'_>) -> Command {
        let invocation = library.invocation;
        let mut command = wrapped(invocation.wrapper.as_deref(), &self.plan.toolchain.rustc);
        command.args([
            "root.rs",
            "--crate-name=wcett_root",
            "--edition=2021",
            "--cap-lints=allow",
        ]);
        command.args(["--target", self.platform.target]);
        command.arg(format!("--extern=marked={}", library.path.display()));
        command.arg(format!("-Clinker={}", self.plan.toolchain.linker.display()));
        command.args(
            invocation
                .values("--sysroot")
                .map(|sysroot| format!("--sysroot={sysroot}")),
        );
        command.args(Self::LINKER_FLAGS.map(|flag| format!("-Clink-arg={flag}")));
        // Under LTO the library's code is generated here, so it needs the library's options.
        let is_for_that_call = |option: &&str| {
            [
                "link",
                "metadata",
                "extra-filename",
                "incremental",
                "embed-bitcode",
            ]
            .iter()
            .any(|name| option.starts_with(name))
        };
        let options = invocation
            .values("-C")
            .filter(|option| !is_for_that_call(option));
        command.args(options.map(|option| format!("-C{option}")));
        command.args(invocation.values("-Z").map(|option| format!("-Z{option}")));
        command.envs(
            invocation
                .variables
                .iter()
                .filter(|(name, _)| name == "RUSTC_BOOTSTRAP")
                .cloned(),
        );
        for path in invocation.values("-L") {
            command.args(["-L", path]);
        }
        command.args(self.lto(library).map(|kind| format!("-Clto={kind}")));
        command
    }

    /// Cargo does without LTO for an rlib that is also a static library.
    fn lto(&self, library: &Library<'_>) -> Option<&str> {
        self.plan
            .lto
            .as_deref()
            .filter(|_| !library.invocation.makes_static_library())
    }

    fn root(&self, library: &Library<'_>, needs: &Needs) -> String {
        let mut source = String::from("#![no_std]\n#![no_main]\nextern crate marked;\n");
        // Every image has a panic handler, so that a report can always give its address.
        source += "#[used] static PANICS: fn() = || panic!();\n";
        if !needs.has_panic_handler {
            source += "#[panic_handler] #[inline(never)]\n\
                 fn panic(info: &core::panic::PanicInfo) -> ! { loop { \
                 core::hint::black_box(info); } }\n";
        }
        source.extend(
            needs
                .undefined
                .iter()
                .filter_map(|name| atomic_routine(name)),
        );
        if needs.allocator {
            source += MISSING_ALLOCATOR;
        }
        if self.lto(library).is_some() {
            // Firmware may call anything that the library exports. Were that hidden from LTO, it
            // would find that nothing writes a static, and fold away the slow code that depends on
            // it. The linker drops the table.
            let contents = library
                .dependencies
                .iter()
                .map(PathBuf::as_path)
                .chain([library.path])
                .filter_map(|path| std::fs::read(path).ok());
            let symbols: BTreeSet<String> =
                contents.flat_map(|contents| exported(&contents)).collect();
            source += &table("no_mangle", "WCETT_EXPORTS", symbols.iter());
        }
        // A harness keeps itself.
        source += &table(
            "used",
            "WCETT_KEPT",
            library
                .kept
                .iter()
                .filter(|name| !name.starts_with(ENTRY_PREFIX)),
        );
        source
    }

    fn script(&self, needs: &Needs) -> String {
        let Platform { code, ram, .. } = self.platform;
        // An undefined symbol gets an unmapped address of its own, so that using it is a finding
        // with its name.
        let architecture = self.platform.core.architecture;
        let low_bits = architecture.code_pointer(0);
        let unused = architecture.unused_sections();
        let undefined = needs
            .undefined
            .iter()
            .filter(|name| atomic_routine(name).is_none())
            .enumerate()
            .map(|(index, name)| {
                let address = format!(
                    "ABSOLUTE(ALIGN(ADDR(.rodata) + SIZEOF(.rodata), 0x100)) + 0x40000 + {:#x}",
                    0x100 * index
                );
                format!(
                    "\"{UNDEFINED_PREFIX}{name}\" = {address}; \"{name}\" = {address} + \
                     {low_bits};\n"
                )
            });
        // The gap keeps code clear of address 0 and of a board's vector table.
        format!(
            "MEMORY {{ CODE (rx) : ORIGIN = {:#x} + 0x400, LENGTH = {:#x} - 0x400\n RAM (rw) : \
             ORIGIN = {:#x}, LENGTH = {:#x} }}\n\
             SECTIONS {{\n\
             .text : {{ *(.text .text.*) }} > CODE\n\
             .rodata : ALIGN(8) {{ *(.rodata .rodata.* .srodata .srodata.* .data.rel.ro \
             .data.rel.ro.*) LONG(0) }} > CODE\n\
             .data : ALIGN(8) {{ *(.data .data.* .sdata .sdata.*) }} > RAM\n\
             .bss (NOLOAD) : ALIGN(8) {{ *(.bss .bss.* .sbss .sbss.* COMMON) }} > RAM\n\
             /DISCARD/ : {{ *({unused}) }}\n\
             }}\n\
             {}",
            code.origin,
            code.length,
            ram.origin,
            ram.length,
            undefined.collect::<String>()
        )
    }
}
