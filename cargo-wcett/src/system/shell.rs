//! Notes and progress on standard error. Progress shows only on a terminal.

use std::io::{IsTerminal, Write};
use std::sync::OnceLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

/// The line of progress, for code that has no `Shell` at hand.
static SPINNER: OnceLock<ProgressBar> = OnceLock::new();

/// Says how far the work that the line of progress names has come.
pub fn show_stage(stage: impl FnOnce() -> String) {
    if let Some(spinner) = SPINNER.get().filter(|spinner| !spinner.is_hidden()) {
        spinner.set_prefix(stage());
    }
}

pub struct Shell {
    pub quiet: bool,
    pub verbose: bool,
    /// Whether standard error takes colour.
    pub color: bool,
    spinner: ProgressBar,
}

impl Shell {
    pub fn new(quiet: bool, verbose: bool, color: bool) -> Self {
        let spinner = if quiet || !std::io::stderr().is_terminal() {
            ProgressBar::hidden()
        } else {
            ProgressBar::new_spinner()
        };
        if let Ok(style) = ProgressStyle::with_template("{spinner} {elapsed:>3} {msg} {prefix}") {
            spinner.set_style(style);
        }
        SPINNER.get_or_init(|| spinner.clone());
        Self {
            quiet,
            verbose,
            color,
            spinner,
        }
    }

    /// Says what is going on now.
    pub fn progress(&self, message: impl Into<String>) {
        if !self.spinner.is_hidden() {
            self.spinner.set_message(message.into());
            self.spinner.set_prefix("");
            self.spinner.enable_steady_tick(Duration::from_millis(120));
        }
    }

    /// Takes the progress line away for good.
    pub fn finish(&self) {
        self.spinner.finish_and_clear();
    }

    /// Prints whatever the verbosity.
    pub fn print(&self, text: &str) {
        // A closed pipe is no reason to stop.
        let _ = self
            .spinner
            .suspend(|| writeln!(std::io::stderr(), "{}", text.trim_end()));
    }

    pub fn note(&self, text: &str) {
        if !self.quiet {
            self.print(&format!("note: {text}"));
        }
    }

    /// For what changes the meaning of the results, so it shows even when quiet.
    pub fn warn(&self, text: &str) {
        self.print(&format!("warning: {text}"));
    }

    pub fn detail(&self, text: &str) {
        if self.verbose {
            self.print(text);
        }
    }
}
