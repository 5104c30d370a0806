//! Reads text as people save it, and writes files whole or not at all.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::RwLock;

use crate::error::{Code, Error, Result};

/// Held for reading during each write, so that an interruption can wait for it.
pub(super) static WRITING: RwLock<()> = RwLock::new(());

const MOST_TEXT: u64 = 64 << 20;

pub fn write_atomically(path: &Path, contents: &[u8]) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let existing = fs::metadata(path).ok();
        // A device or a pipe must be written to, not replaced.
        if existing
            .as_ref()
            .is_some_and(|metadata| !metadata.is_file())
        {
            return fs::write(path, contents);
        }
        let _writing = WRITING.read();
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let permissions = existing.map_or(fs::Permissions::from_mode(0o666), |metadata| {
            metadata.permissions()
        });
        let mut file = tempfile::Builder::new()
            .prefix(".wcett")
            .permissions(permissions)
            .tempfile_in(folder)?;
        file.write_all(contents)?;
        file.persist(&path).map(|_| ()).map_err(|error| error.error)
    };
    write().map_err(Error::io("write", path))
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives lines that end in LF.
pub fn read_text(path: &Path, code: Code) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MOST_TEXT + 1).read_to_end(&mut bytes))
        .map_err(Error::io("read", path))?;
    if bytes.len() as u64 > MOST_TEXT {
        return Err(Error::new(
            code,
            format!("{} is larger than {} MiB", path.display(), MOST_TEXT >> 20),
        ));
    }
    let text = decode(&bytes).map_err(|problem| {
        Error::new(code, format!("{} {problem}", path.display())).help("save it as UTF-8")
    })?;
    // DOS editors end a file with Ctrl-Z.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] => return Err("is in UTF-32, or is not text".into()),
        [0xFF, 0xFE, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes.to_vec()).map_err(|error| {
                let line = 1 + bytes[..error.utf8_error().valid_up_to()]
                    .iter()
                    .filter(|&&byte| byte == b'\n')
                    .count();
                format!("is not UTF-8 or UTF-16: line {line} has a byte from some other encoding")
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks::<2>();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "is broken UTF-16".into())
}

/// Keeps other runs out of `folder` until the result is dropped.
pub fn lock(folder: &Path, on_wait: impl FnOnce()) -> Result<File> {
    let path = folder.join(".wcett-lock");
    let acquire = || -> std::io::Result<File> {
        fs::create_dir_all(folder)?;
        let file = File::create(&path)?;
        if file.try_lock().is_err() {
            on_wait();
            file.lock()?;
        }
        Ok(file)
    };
    acquire().map_err(Error::io("lock", &path))
}

/// Makes `link` a symbolic link to `original`.
pub fn link(original: &Path, link: &Path) -> Result<()> {
    std::os::unix::fs::symlink(original, link).map_err(Error::io("link to", original))
}

/// `path` without links or `..`, as far as it exists.
pub fn resolved(path: &Path) -> PathBuf {
    let resolve = |start: &Path| {
        Some((
            fs::canonicalize(start).ok()?,
            path.strip_prefix(start).ok()?,
        ))
    };
    let Some((start, rest)) = path.ancestors().find_map(resolve) else {
        return path.to_owned();
    };
    start.components().chain(rest.components()).collect()
}

/// The entries of a folder, in order. Empty if it cannot be read.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    paths
}

/// A file's length and time of change, which together tell whether it was rewritten.
pub fn stamp(path: &Path) -> Option<(u64, std::time::SystemTime)> {
    let metadata = fs::metadata(path).ok()?;
    Some((metadata.len(), metadata.modified().ok()?))
}

/// Deletes all but the `keep` newest files of a folder, sparing any from the last day.
pub fn prune(folder: &Path, keep: usize) {
    let mut files: Vec<_> = entries(folder)
        .into_iter()
        .filter_map(|path| Some((stamp(&path)?.1, path)))
        .collect();
    files.sort();
    for (changed, path) in files.iter().rev().skip(keep) {
        if changed.elapsed().is_ok_and(|age| age.as_secs() > 24 * 3600) {
            let _ = fs::remove_file(path);
        }
    }
}

/// A short name for some contents.
pub fn digest(contents: impl AsRef<[u8]>) -> String {
    blake3::hash(contents.as_ref()).to_hex()[..16].to_owned()
}
