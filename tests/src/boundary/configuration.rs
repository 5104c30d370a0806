//! The platforms and profiles that cases are built for.

use std::fmt;
use std::str::FromStr;

use cargo_wcett::hardware::platform::Platform;

const PLATFORMS: [&str; 4] = ["ptarm", "cortex-m0plus", "cortex-m3", "cortex-m4f"];
/// Only a batch that names it runs on this.
const BY_NAME: &str = "ibex-maxperf";
const OPT_LEVELS: [char; 4] = ['0', '3', 's', 'z'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lto {
    Off,
    Fat,
}

/// Written as `cortex-m3 z lto`, or `ptarm 3 no-lto`.
#[derive(Clone, Copy, Debug)]
pub struct Configuration {
    pub core: &'static str,
    pub opt_level: char,
    pub lto: Lto,
    pub flash_wait_states: u32,
}

impl Configuration {
    /// A core with cargo's own release profile.
    pub const fn release(core: &'static str) -> Self {
        Self {
            core,
            opt_level: '3',
            lto: Lto::Off,
            flash_wait_states: 0,
        }
    }

    /// Every platform at every opt-level, with and without LTO.
    pub fn all() -> Vec<Self> {
        Self::on(&PLATFORMS)
    }

    fn on(cores: &[&'static str]) -> Vec<Self> {
        let mut all = Vec::new();
        for &core in cores {
            for opt_level in OPT_LEVELS {
                all.extend([Lto::Off, Lto::Fat].map(|lto| Self {
                    opt_level,
                    lto,
                    ..Self::release(core)
                }));
            }
        }
        all
    }

    pub fn platform(self) -> Platform {
        let mut platform =
            Platform::new(Platform::core_named(self.core).expect("a known platform"));
        platform.flash_wait_states = self.flash_wait_states;
        platform
    }

    /// For `Cargo.toml`.
    pub fn profile(self) -> String {
        let opt_level = match self.opt_level {
            digit @ '0'..='3' => digit.to_string(),
            letter => format!("\"{letter}\""),
        };
        let lto = if self.lto == Lto::Fat {
            "\"fat\""
        } else {
            "false"
        };
        format!("[profile.release]\nopt-level = {opt_level}\nlto = {lto}\n")
    }

    /// For `wcett.toml`.
    pub fn settings(self) -> String {
        let platform = format!("platform = {:?}\n", self.core);
        match self.flash_wait_states {
            0 => platform,
            wait_states => format!("{platform}flash_wait_states = {wait_states}\n"),
        }
    }
}

impl fmt::Display for Configuration {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lto = if self.lto == Lto::Fat {
            "lto"
        } else {
            "no-lto"
        };
        write!(formatter, "{} {} {lto}", self.core, self.opt_level)
    }
}

impl FromStr for Configuration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cores = [&PLATFORMS[..], &[BY_NAME]].concat();
        let found = Self::on(&cores)
            .into_iter()
            .find(|configuration| configuration.to_string() == text);
        found.ok_or_else(|| {
            format!(
                "`{text}` is not one of {cores:?}, one of {OPT_LEVELS:?}, and `lto` or `no-lto`"
            )
        })
    }
}
