//! Files, child processes and the terminal, handled so that an interruption leaves nothing behind.

pub mod files;
pub mod invariants;
pub mod log;
pub mod process;
pub mod shell;

/// On Ctrl-C or a request to terminate: lets writes in progress finish, ends every child, and
/// exits.
pub fn handle_interruptions() {
    // Without a handler the default one still ends this process, and its children follow.
    let _ = ctrlc::set_handler(|| {
        let _no_more_writes = files::WRITING.write();
        let _no_more_children = process::end_all();
        // SAFETY: `_exit` takes no pointer. It skips the solvers' destructors, which other threads
        // may be inside.
        unsafe { libc::_exit(130) }
    });
}
