//! Published formatters and encoders.

use base64::Engine;
use core::fmt::Write;
use numtoa::NumToA;
use serde::Serialize;
use wcett_runtime::deadline;

use crate::AMPLE;

#[derive(Serialize)]
struct Reading {
    id: u8,
    value: i32,
}

struct Line(heapless::String<32>);

impl ufmt::uWrite for Line {
    type Error = ();

    fn write_str(&mut self, text: &str) -> Result<(), ()> {
        self.0.push_str(text).map_err(drop)
    }
}

#[deadline(cycles = AMPLE)]
pub fn itoa_i64(value: i64) -> usize {
    itoa::Buffer::new().format(value).len()
}

#[deadline(cycles = AMPLE)]
pub fn ryu_f32(value: f32) -> usize {
    ryu::Buffer::new().format(value).len()
}

#[deadline(cycles = AMPLE)]
pub fn numtoa_u32(value: u32, out: &mut [u8; 16]) -> usize {
    value.numtoa(10, out).len()
}

#[deadline(cycles = AMPLE)]
pub fn ufmt_line(id: u8, value: i32) -> heapless::String<32> {
    let mut line = Line(heapless::String::new());
    let _ = ufmt::uwrite!(line, "{}: {}", id, value);
    line.0
}

#[deadline(cycles = AMPLE)]
pub fn json_reading(id: u8, value: i32, out: &mut [u8; 48]) -> Option<usize> {
    serde_json_core::to_slice(&Reading { id, value }, out).ok()
}

#[deadline(cycles = AMPLE)]
pub fn fixed_display(bits: i32) -> heapless::String<32> {
    let mut line = heapless::String::new();
    let _ = write!(line, "{}", fixed::types::I16F16::from_bits(bits));
    line
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn base64_encode(bytes: &[u8], out: &mut [u8; 32]) -> Option<usize> {
    base64::engine::general_purpose::STANDARD
        .encode_slice(bytes, out)
        .ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn cobs_encode(bytes: &[u8], out: &mut [u8; 40]) -> Option<usize> {
    cobs::try_encode(bytes, out).ok()
}
