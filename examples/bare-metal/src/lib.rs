//! What every binary of the package shares: the logger, the panic handler and the protocol.

#![no_std]

use defmt_rtt as _;
use heapless::Vec;
use panic_probe as _;
use stm32f1xx_hal as _;

/// The most bytes of a command, with its checksum.
pub const LONGEST_COMMAND: usize = 32;

/// What the host can ask for.
#[derive(Clone, Copy)]
pub enum Command {
    /// Report a reading above this.
    Threshold(u16),
    Blink(bool),
}

/// Collects a line from the serial port.
pub struct Receiver {
    line: Vec<u8, LONGEST_COMMAND>,
}

impl Receiver {
    pub const fn new() -> Self {
        Self { line: Vec::new() }
    }

    /// A line that is too long loses its end, and then fails its checksum.
    pub fn take(&mut self, byte: u8) -> Option<Command> {
        if byte != b'\n' {
            let _ = self.line.push(byte);
            return None;
        }
        let is_intact = self.line.iter().fold(0, |sum, byte| sum ^ byte) == 0;
        let command = match self.line[..] {
            [b'T', high, low, ..] => Some(Command::Threshold(u16::from_be_bytes([high, low]))),
            [b'B', on, ..] => Some(Command::Blink(on != 0)),
            _ => None,
        };
        self.line.clear();
        command.filter(|_| is_intact)
    }
}

impl Default for Receiver {
    fn default() -> Self {
        Self::new()
    }
}
